"""A client that checks the fleet against what was acknowledged to it."""

import random
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

import httpx

from tests.chaos.long_command import LongCommand
from tests.harness.api import stream_of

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
    exit_codes = 256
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
        self.done["bytes checked"] += known.long.end(self.random.randrange(self.exit_codes))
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


class LaneClient(Client):
    """For guests whose commands a shell keeps, which takes the codes 130 and 141 for signals."""

    bursts = (1, 100, 5000)
    exit_codes = 128
