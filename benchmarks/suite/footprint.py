"""What sandboxes and services cost at rest, with ten times as much to hold, and after long use."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise

import psutil

from benchmarks.suite.peer import Peer
from benchmarks.suite.results import MIB, Row, milliseconds
from benchmarks.suite.rig import Rig, deployed, say_hi
from traforetto import Sandbox

_REST_SECONDS = 10
_CYCLES = (500, 5000, 10_000)


def pss_mib(*pids: int) -> float:
    """With their descendants, each counted once."""
    sizes = {}
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            for one in (first := psutil.Process(pid), *first.children(recursive=True)):
                with suppress(psutil.NoSuchProcess):
                    sizes[one.pid] = one.memory_full_info().pss
    return sum(sizes.values()) / MIB


def _used(rig: Rig, count: int) -> list[Sandbox]:
    boxes = [rig.create() for _ in range(count)]
    for box in boxes:
        say_hi(box)
    return boxes


def idle_mib(rig: Rig, count: int) -> list[float]:
    """Of each guest, once this many more have run a command."""
    _used(rig, count)
    return [pss_mib(pid) for pid in rig.worker.guest_pids()]


def cpu_percent(*processes: psutil.Process, seconds: float = _REST_SECONDS) -> list[float]:
    for process in processes:
        process.cpu_percent()
    time.sleep(seconds)
    return [process.cpu_percent() for process in processes]


def at_rest() -> Iterator[Row]:
    with deployed(10, 0) as rig, Peer() as server:
        server.start()
        assert server.process is not None
        peer = [pss_mib(server.process.pid)]
        alone = idle_mib(rig, 1)
        among = idle_mib(rig, 9)
        controller = psutil.Process(rig.cluster.controller.process.pid)
        shares = cpu_percent(controller, rig.worker_process)
    yield Row("An idle sandbox's memory, one of 10", "MiB", among, "SWE-ReX's server", peer, at_most=1 / 4)
    yield Row("An idle sandbox's memory, the only one", "MiB", alone, "SWE-ReX's server", peer)
    for name, share in zip(("controller", "worker, with 10 sandboxes"), shares, strict=True):
        yield Row(f"CPU of the idle {name}", "%", [share], "One core", [100])


def tenfold() -> Iterator[Row]:
    def costs(rig: Rig, box: Sandbox) -> dict[str, list[float]]:
        def cycle() -> None:
            with rig.create() as other:
                say_hi(other)

        return {
            "A cold create, a command and a delete": [milliseconds(cycle) for _ in range(30)],
            "A short exec": [milliseconds(lambda: say_hi(box)) for _ in range(100)],
            "Listing them all": [milliseconds(lambda: Sandbox.list(client=rig.client)) for _ in range(30)],
        }

    def later_execs(box: Sandbox, earlier: int) -> list[float]:
        return [milliseconds(lambda: say_hi(box)) for _ in range(earlier + 100)][earlier:]

    def listings(box: Sandbox, count: int) -> list[float]:
        box.run(f"mkdir {count} && cd {count} && seq {count} | xargs touch", check=True)
        return [milliseconds(lambda: box.files.list(str(count))) for _ in range(10)]

    with deployed(201, 0) as rig:
        boxes = _used(rig, 20)
        few = costs(rig, boxes[0])
        boxes += _used(rig, 180)
        for name, samples in costs(rig, boxes[1]).items():
            yield Row(f"{name}, with 200 sandboxes", "ms", samples, "With 20", few[name])
        old, young = later_execs(boxes[2], 2000), later_execs(boxes[3], 200)
        yield Row("A short exec after 2,000 others", "ms", old, "After 200", young)
        large, small = listings(boxes[4], 10_000), listings(boxes[4], 1000)
        yield Row("Listing 10,000 files", "ms", large, "1,000 files", small)


def cycles() -> Iterator[Row]:
    def cycle(number: int) -> None:
        with rig.create() as box:
            say_hi(box)

    memory, files = {}, {}
    with deployed(8, 4) as rig, ThreadPoolExecutor(2) as threads:
        for done, total in pairwise((0, *_CYCLES)):
            list(threads.map(cycle, range(total - done)))
            rig.wait_for_pool(4)
            memory[total] = [rig.worker_process.memory_info().rss / MIB]
            files[total] = [rig.worker_process.num_fds()]
    for earlier, later in pairwise(_CYCLES):
        after, before = f"after {later:,} sandboxes", f"After {earlier:,}"
        yield Row(f"The worker's memory {after}", "MiB", memory[later], before, memory[earlier], at_most=1.1)
        yield Row(f"Its open files {after}", "files", files[later], before, files[earlier], at_most=1.1)
