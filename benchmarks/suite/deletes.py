"""A delete, just after a neighbour has written much and synced nothing."""

from collections.abc import Iterator

from benchmarks.suite.results import Row, milliseconds
from benchmarks.suite.rig import deployed

_ROUNDS = 10


def beside_a_writer() -> Iterator[Row]:
    samples: dict[int, list[float]] = {512: [], 0: []}
    with deployed(4, 0) as rig:
        for mib in [*samples] * _ROUNDS:
            with rig.create() as writer:
                (box := rig.create()).run("echo hi > file", check=True)
                writer.run(f"head -c {mib}M /dev/zero > large", check=True)
                samples[mib].append(milliseconds(box.delete))
    yield Row("A delete beside a writer of 512 MiB", "ms", samples[512], "Alone", samples[0], at_most=2)
