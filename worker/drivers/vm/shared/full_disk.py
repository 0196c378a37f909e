"""Pauses Cloud Hypervisor and vetu guests while the host's disk is full, so that they lose no write."""

import asyncio
import shutil
from collections.abc import Awaitable, Callable
from pathlib import Path

from traforetto.common.api.limits import MIB
from traforetto.common.tasks import Tasks

PAUSED_FOR_DISK = "the VM is paused because the worker's disk is full; it goes on once there is room"
_LEAST_FREE_BYTES = 256 * MIB
_CHECK_SECONDS = 0.1


class FullDiskWatch:
    """Says when to pause guests whose hypervisor would give them I/O errors: just before the disk is full.

    `set_paused` is called with True at each check that finds the disk full, and then once with False.
    """

    def __init__(self, folder: Path, set_paused: Callable[[bool], Awaitable[None]]) -> None:
        self._folder = folder
        self._set_paused = set_paused
        self._tasks = Tasks()
        self._loop: asyncio.Task[None] | None = None

    @property
    def full(self) -> bool:
        try:
            return shutil.disk_usage(self._folder).free < _LEAST_FREE_BYTES
        except OSError:  # there are no guests yet, or a wrapper keeps them elsewhere
            return False

    def start(self) -> None:
        if self._loop is None:
            self._loop = self._tasks.keep_running("vm_disk_watch", self._watch)

    async def close(self) -> None:
        await self._tasks.close()

    async def _watch(self) -> None:
        was_full = False
        while True:
            full = self.full
            if full or was_full:
                await self._set_paused(full)
            was_full = full
            await asyncio.sleep(_CHECK_SECONDS)
