"""Starts and execs beside podman, a peer that isolates too, on the same Debian image."""

from collections.abc import Iterator
from functools import partial

from benchmarks.suite.results import Row, milliseconds
from benchmarks.suite.rig import COMMAND, deployed, say_hi
from benchmarks.suite.saved import beside_podman
from benchmarks.suite.startup import in_a_row
from tests.harness.debian import IMAGE
from tests.machine.podman import RUN

_ROUNDS, _EACH = 5, 10


def starts() -> Iterator[Row]:
    warm, cold, runs, ours, theirs = (list[float]() for _ in range(5))
    with (
        beside_podman(_EACH + 1) as (empty, shell, folder),
        deployed(_EACH, _EACH, image=IMAGE, container_archive_dir=folder) as pooled,
        empty.create(image=IMAGE) as box,
    ):

        def says_hi(podman: str) -> float:
            return milliseconds(partial(shell, f"[ \"$({podman} sh -c '{COMMAND}' </dev/null)\" = hi ]"))

        shell(f"{RUN} -d --name kept localhost/debian:1 sleep 3600")
        for _ in range(_ROUNDS):
            runs += [says_hi(f"{RUN} localhost/debian:1") for _ in range(_EACH)]
            theirs += [says_hi("$podman exec kept") for _ in range(_EACH)]
            warm += in_a_row(pooled, _EACH, _EACH, image=IMAGE)
            cold += in_a_row(empty, 0, _EACH, image=IMAGE)
            ours += [milliseconds(lambda: say_hi(box)) for _ in range(_EACH)]
    yield Row("Warm TTI on Debian", "ms", warm, "`podman run`", runs, at_most=1 / 16)
    yield Row("Cold TTI on Debian", "ms", cold, "`podman run`", runs, at_most=1 / 4)
    yield Row("A short exec there", "ms", ours, "`podman exec`", theirs)
