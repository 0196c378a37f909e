"""Sets of workers as the bits of an integer, so that intersecting two costs next to nothing."""

from collections.abc import Iterator

WorkerSet = int


def first_of(workers: WorkerSet) -> int:
    return (workers & -workers).bit_length() - 1


def members(workers: WorkerSet) -> Iterator[int]:
    while workers:
        yield first_of(workers)
        workers &= workers - 1
