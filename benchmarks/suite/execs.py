"""One short command: against SWE-ReX, and beside a sandbox that floods its output."""

from collections.abc import Iterator

from benchmarks.suite.peer import Peer
from benchmarks.suite.results import Row, milliseconds
from benchmarks.suite.rig import deployed, say_hi

_ROUNDS = 10
_EACH = 100


def execs() -> Iterator[Row]:
    alone: list[float] = []
    beside: list[float] = []
    peer: list[float] = []
    with deployed(4, 0) as rig, rig.create() as box, rig.create() as neighbour, Peer() as server:
        server.start()
        for _ in range(_ROUNDS):
            peer += [milliseconds(server.say_hi) for _ in range(_EACH)]
            alone += [milliseconds(lambda: say_hi(box)) for _ in range(_EACH)]
            flood = neighbour.exec("yes")
            beside += [milliseconds(lambda: say_hi(box)) for _ in range(_EACH)]
            if flood.info().state != "running":
                raise RuntimeError("the flood ended early")
            flood.kill()
    yield Row("A short exec by the SDK", "ms", alone, "SWE-ReX's `/execute`", peer, at_most=1.5)
    yield Row("Its p95 beside a flood", "ms", beside, "Alone", alone, at_most=5, compared=("p95", "p95"))
