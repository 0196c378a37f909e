"""This checkout's services beside the last release's, taking turns under one client."""

from collections.abc import Iterator
from contextlib import ExitStack

from benchmarks.suite.results import Row, milliseconds
from benchmarks.suite.rig import deployed, say_hi
from benchmarks.suite.startup import in_a_row
from tests.harness.release import RELEASE, release_env

_ROUNDS = 20
_ROW = 10
_EXECS = 50


def against_release() -> Iterator[Row]:
    names = ("Warm TTI", "Cold TTI", "A short exec", "A short exec beside a flood")
    samples: list[dict[str, list[float]]] = [{name: [] for name in names} for _ in range(2)]
    with ExitStack() as stack:
        sides = [
            (
                stack.enter_context(deployed(_ROW, _ROW, env=env)),
                stack.enter_context(deployed(_ROW + 2, 0, env=env)),
            )
            for env in ({}, release_env())
        ]
        boxes = [[stack.enter_context(empty.create()) for _ in range(2)] for _, empty in sides]
        for turn in range(2 * _ROUNDS):
            side = (turn + turn // 2) % 2  # each goes first in every other round
            (pooled, empty), (box, neighbour), (warm, cold, alone, beside) = (
                sides[side],
                boxes[side],
                samples[side].values(),
            )
            warm += in_a_row(pooled, _ROW, _ROW)
            cold += in_a_row(empty, 0, _ROW)
            alone += [milliseconds(lambda: say_hi(box)) for _ in range(_EXECS)]  # noqa: B023
            flood = neighbour.exec("yes")
            beside += [milliseconds(lambda: say_hi(box)) for _ in range(_EXECS)]  # noqa: B023
            flood.kill()
    for name in names:
        yield Row(name, "ms", samples[0][name], f"At {RELEASE}", samples[1][name], at_most=1.05)
