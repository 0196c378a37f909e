"""Many clients work while services are killed. Each checks the fleet against what was acknowledged to it.

The seed fixes what each client and the killer do. How they interleave is up to the machine.
"""

import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import httpx
import psutil
import pytest

from tests.chaos.long_command import LongCommand
from tests.harness.api import stream_of
from tests.harness.vm_image import vm_images_dir
from tests.harness.waiting import eventually

CLIENTS = 6
ROOM_PER_WORKER = 7
SANDBOXES_PER_CLIENT = 2
PATIENCE_SECONDS = 120


@dataclass
class Acknowledged:
    expires_at: str
    files: dict = field(default_factory=dict)
    runs: list = field(default_factory=list)
    long: LongCommand | None = None
    outputs: dict = field(default_factory=dict)
    background_pid: str = ""


class Client:
    bursts = (1, 100, 50_000)
    most_sandboxes = SANDBOXES_PER_CLIENT

    def __init__(self, api, seed, both_down):
        self.api, self.random, self.both_down = api, random.Random(seed), both_down
        self.sandboxes, self.deleted, self.done = {}, [], Counter()

    def attempt(self, method, path, **options):
        """None if the outcome is unknown."""
        both_were_down = self.both_down.is_set()
        with suppress(httpx.TransportError):
            answer = self.api(method, path, **options)
            if answer.status_code == 404 and answer.json()["error"]["code"] == "unknown_worker":
                assert both_were_down or self.both_down.is_set(), "the controller denied a live worker"
            elif answer.status_code != 503:
                return answer
        self.done["interrupted"] += 1

    def insist(self, method, path, expected=(200,), **options):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while (answer := self.attempt(method, path, **options)) is None:
            assert time.monotonic() < deadline, f"{method} {path} never got an answer"
            time.sleep(0.1)
        assert answer.status_code in expected, (method, path, answer.text)
        return answer

    def unique(self):
        return f"{self.random.getrandbits(64):x}"

    def run(self, path, command):
        """Gives the exec once it has ended. The key makes asking again safe."""
        options = {"json": {"command": command}, "headers": {"Idempotency-Key": self.unique()}}
        ended = self.insist("POST", f"{path}/exec?wait=60", (202,), **options).json()
        assert ended["done"], ended
        return ended

    def output(self, path, command):
        ended = self.run(path, command)
        assert ended["exit_code"] == 0, ended
        return stream_of(ended["frames"], "stdout").decode().strip()

    def create(self):
        created = self.insist("POST", "/sandboxes", (201,), headers={"Idempotency-Key": self.unique()}).json()
        path = f"/sandboxes/{created['sandbox_id']}"
        assert self.output(path, "ls") == "", "this guest was given out before"
        self.sandboxes[path] = known = Acknowledged(created["expires_at"])
        known.background_pid = self.output(path, "touch runs; sleep 100000 & echo $!")

    def execute(self, path, known):
        marker = self.unique()
        ended = self.run(
            path, f"echo {marker} >> runs; echo {marker}; sleep {self.random.choice([0, 0, 0.3])}"
        )
        assert (stream_of(ended["frames"], "stdout"), ended["exit_code"]) == (f"{marker}\n".encode(), 0), (
            ended
        )
        known.runs.append(marker)
        known.outputs = dict(list(known.outputs.items())[-4:]) | {ended["exec_id"]: ended["frames"]}

    def talk(self, path, known):
        known.long = known.long or LongCommand(self, path)
        known.long.ask(self.random.choice(self.bursts))
        if self.random.random() < 0.1:
            self.end_long(known)

    def end_long(self, known):
        self.done["long commands"] += 1
        self.done["bytes checked"] += known.long.end(self.random.randrange(256))
        known.long = None

    def upload(self, path, known):
        url, content = (
            f"{path}/files?path=f{self.random.randrange(3)}",
            self.random.randbytes(self.random.choice([9, 900_000])),
        )
        if (answer := self.attempt("PUT", url, content=content)) is not None:
            assert answer.status_code == 201, answer.text
        else:
            found = self.insist("GET", url, (200, 404))
            assert (found.content if found.is_success else None) in (known.files.get(url), content), (
                "a torn file"
            )
            self.insist("PUT", url, (201,), content=content)
        known.files[url] = content

    def renew(self, path, known):
        renewed = self.insist("PATCH", f"{path}/lease?ttl_seconds={self.random.randrange(20_000, 90_000)}")
        known.expires_at = renewed.json()["expires_at"]

    def verify(self, path, known):
        assert self.insist("GET", path).json()["expires_at"] == known.expires_at
        for url, content in known.files.items():
            assert self.insist("GET", url).content == content
        for exec_id, frames in known.outputs.items():
            assert self.insist("GET", f"{path}/exec/{exec_id}/frames").json()["frames"] == frames
        assert self.output(path, f"kill -0 {known.background_pid} && cat runs").split() == known.runs
        if self.deleted:
            self.insist("GET", self.random.choice(self.deleted), (404,))

    def delete(self, path, known):
        self.verify(path, known)
        if known.long is not None:
            self.end_long(known)
        first = self.attempt("DELETE", path)
        assert first is None or first.status_code == 204, first.text
        self.insist("DELETE", path, (204, 404) if first is None else (404,))
        del self.sandboxes[path]
        self.deleted.append(path)

    def work(self, stop):
        try:
            while not stop.is_set():
                if len(self.sandboxes) < self.most_sandboxes:
                    step, arguments = self.create, ()
                else:
                    steps = [self.execute, self.upload, self.renew, self.verify, self.talk, self.delete]
                    step = self.random.choices(steps, [4, 4, 2, 2, 6, 1])[0]
                    arguments = self.random.choice(list(self.sandboxes.items()))
                step(*arguments)
                self.done[step.__name__] += 1
                stop.wait(0.03)
        finally:
            stop.set()

    def finish(self):
        listed = self.insist("GET", "/sandboxes").json()["sandboxes"]
        assert {f"/sandboxes/{one['sandbox_id']}" for one in listed} == set(self.sandboxes)
        for path, known in list(self.sandboxes.items()):
            self.delete(path, known)


def all_registered(cluster):
    with suppress(httpx.TransportError):
        parts = [cluster.admin("GET", f"{one.url}/health", timeout=0.3).json() for one in cluster.workers]
        known = cluster.admin("GET", "/workers", timeout=0.3).json()["workers"]
        return len(known) == len(parts) and all(one["components"]["controller"] == "ok" for one in parts)


def cgroups_of(pid):
    lines = [line.split(":", 2) for line in Path(f"/proc/{pid}/cgroup").read_text().splitlines()]
    # Version 1 shows a process that is exiting in the root, which no guest made.
    return {Path("/sys/fs/cgroup", kind, path[1:]) for _, kind, path in lines if path != "/"}


def watch_guests(workers, stop):
    """Holds the caps against the processes that really exist, and gives every guest and cgroup seen."""
    guests, cgroups = set(), set()
    try:
        while not stop.wait(0.1):
            for worker in workers:
                with suppress(OSError, psutil.Error):
                    # Those in both listings were all alive at one moment.
                    pids = set(worker.guest_pids()) & set(worker.guest_pids())
                    assert len(pids) <= ROOM_PER_WORKER, [one.name for one in worker.guest_folders()]
                    guests |= {psutil.Process(pid) for pid in pids}
                    cgroups = cgroups.union(*map(cgroups_of, pids))
    finally:
        stop.set()
    return guests, cgroups - cgroups_of("self")


@pytest.mark.timeout(0)
def test_nothing_acknowledged_is_lost_and_nothing_is_left(make_cluster, pytestconfig, capsys):
    seed, kills = pytestconfig.getoption("--chaos-seed"), Counter()
    cluster = make_cluster(log_level="warning")
    room = {"cpu_cores": ROOM_PER_WORKER, "memory_mib": 512 * ROOM_PER_WORKER, "max_warm_guests": None}
    workers = cluster.add_workers(2, log_level="warning", **room)
    # A new controller cannot know a worker that has been down all its life. Only then may it say 404.
    killer, stop, both_down, unsettled = random.Random(seed), threading.Event(), threading.Event(), set()
    clients = [Client(cluster.api_for(f"client-{n}"), f"{seed}/{n}", both_down) for n in range(CLIENTS)]

    with ThreadPoolExecutor(CLIENTS + 1) as threads:
        working = [threads.submit(client.work, stop) for client in clients]
        watching = threads.submit(watch_guests, workers, stop)
        try:
            while kills.total() < pytestconfig.getoption("--chaos-kills") and not stop.wait(
                killer.uniform(0.1, 1.5)
            ):
                victim = killer.choice([*workers, *workers, cluster.controller])
                if all_registered(cluster):
                    unsettled.clear()
                    both_down.clear()
                unsettled.add(victim.kind)
                if len(unsettled) == 2:
                    both_down.set()
                victim.kill()
                kills[victim.kind] += 1
                victim.launch()
                if killer.random() < 0.75:  # otherwise it may be killed again while it starts
                    victim.wait_until_serving()
        finally:
            stop.set()
        for future in working:
            future.result()
        guests, cgroups = watching.result()

    cluster.controller.wait_until_serving()
    for worker in workers:
        cluster.wait_until_registered(worker.wait_until_serving())
    for client in clients:
        client.finish()
    for worker in workers:
        eventually(lambda worker=worker: cluster.report(worker)["sandboxes"] == 0)
        assert worker.stop() == 0
        assert [*worker.guest_folders(), *worker.state_dir.glob("output/*")] == []
    eventually(lambda: not any(one.is_running() and one.status() != psutil.STATUS_ZOMBIE for one in guests))
    assert str(cluster.folder) not in Path("/proc/self/mountinfo").read_text()
    assert [path for path in cgroups if path.exists()] == []

    done = sum((client.done for client in clients), Counter())
    assert all(
        done[step]
        for step in ("create", "execute", "upload", "renew", "delete", "long commands", "interrupted")
    )
    with capsys.disabled():
        print(f"\nchaos: seed {seed}, kills {dict(kills)}, {len(guests)} guests, steps {dict(done)}")


@pytest.mark.timeout(900)
def test_long_commands_in_a_vm_lose_nothing(make_cluster, capsys):
    cluster = make_cluster(default_virtualization="qemu", log_level="warning")
    worker = cluster.add_worker(drivers="qemu", qemu_images_dir=vm_images_dir(), qemu_acceleration="off")
    client, stop, killer = Client(cluster.api, "vm", threading.Event()), threading.Event(), random.Random(1)
    client.bursts = (1, 100, 5000)
    client.create()
    [(path, known)] = client.sandboxes.items()

    def work():
        try:
            while not stop.is_set():
                client.talk(path, known)
                client.execute(path, known)
        finally:
            stop.set()

    with ThreadPoolExecutor(1) as threads:
        working = threads.submit(work)
        try:
            for _ in range(5):
                if not stop.wait(killer.uniform(2, 5)):
                    cluster.restart(worker)
        finally:
            stop.set()
        working.result()
    client.talk(path, known)
    client.finish()
    assert client.done["long commands"] and client.done["interrupted"]
    with capsys.disabled():
        print(f"\nchaos in a VM: 5 kills, steps {dict(client.done)}")
