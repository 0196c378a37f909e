"""Many clients work while services are killed. Each checks the fleet against what was acknowledged to it.

The seed fixes what each client and the killer do. How they interleave is up to the machine.
"""

import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import httpx
import psutil
import pytest

from tests.chaos.client import Client, LaneClient
from tests.harness.vm_image import vm_images_dir
from tests.harness.waiting import eventually

CLIENTS = 6
ROOM_PER_WORKER = 7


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
    client, stop, killer = (
        LaneClient(cluster.api, "vm", threading.Event()),
        threading.Event(),
        random.Random(1),
    )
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
