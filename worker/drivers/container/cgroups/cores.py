"""Chooses which of the host's cores each guest runs on. Programs count cores by affinity, not by a cgroup's quota."""

import os
from collections import Counter


class CoreAllocator:
    def __init__(self) -> None:
        self._given: dict[str, list[int]] = {}
        self._guests_on: Counter[int] = Counter()
        self._turn = int.from_bytes(os.urandom(2))  # so that workers on one host do not all begin alike

    def give(self, guest_id: str, count: int) -> list[int]:
        """Give a guest the cores with the fewest guests, taking turns among equals."""
        cores = sorted(os.sched_getaffinity(0))
        start = self._turn % len(cores)
        self._turn += count
        chosen = sorted(sorted(cores[start:] + cores[:start], key=self._guests_on.__getitem__)[:count])
        self.note(guest_id, chosen)
        return chosen

    def note(self, guest_id: str, cores: list[int]) -> None:
        self.take_back(guest_id)
        self._given[guest_id] = cores
        self._guests_on.update(cores)

    def take_back(self, guest_id: str) -> None:
        self._guests_on.subtract(self._given.pop(guest_id, ()))
