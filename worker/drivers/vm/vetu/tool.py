"""Runs vetu's commands so that they keep out of each other's way.

vetu downloads firmware into its `tmp` folder with no lock, and every command begins by
deleting what it finds unlocked there.
"""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from traforetto.worker.drivers.vm.cli.tool import Tool, ToolError, home_of

_DOWNLOAD = "vetu-binary-file-"
_DOWNLOAD_BEGINS_SECONDS = 20
_DOWNLOAD_SILENT_SECONDS = 60  # a file that has not grown for so long was left by a command that died
_CLEARING_SECONDS = 10  # within which a command that has begun is done with `tmp`
_LOCKED_SECONDS = 1.1
_LOOK_SECONDS = 0.05


class VetuTool(Tool):
    def __init__(self, path: Path | None, command_seconds: float) -> None:
        super().__init__("vetu", path, command_seconds)
        self._launching = asyncio.Lock()
        self._launched_at = -_LOCKED_SECONDS
        self._under_way: list[float] = []  # when each command began
        self._held_until = 0.0

    async def run(self, *words: str, **options: Any) -> str:
        command = partial(super().run, *words, **options)
        await self._until_safe()
        self._under_way.append(began := time.monotonic())
        try:
            return await command()
        except ToolError as error:
            if _DOWNLOAD not in str(error):
                raise
        finally:
            self._under_way.remove(began)
        # Its download began just as another command did.
        async with self._alone():
            return await command()

    async def launch(self, start: Callable[[], None]) -> None:
        """Queue a `vetu run`. Each sleeps a second under a lock that all commands take, against their deadlines."""
        async with self._launching:
            await asyncio.sleep(self._launched_at + _LOCKED_SECONDS - time.monotonic())
            await self._until_safe()
            start()
            self._launched_at = time.monotonic()

    @asynccontextmanager
    async def _alone(self) -> AsyncIterator[None]:
        """Wait until no command is about to clear `tmp`, and hold new ones until a download has had time to show."""
        await self._until_safe()
        self._held_until = time.monotonic() + _CLEARING_SECONDS + _DOWNLOAD_BEGINS_SECONDS
        try:
            while time.monotonic() < max(self._under_way, default=-math.inf) + _CLEARING_SECONDS:
                await asyncio.sleep(_LOOK_SECONDS)
            yield
        finally:
            self._held_until = 0

    async def _until_safe(self) -> None:
        while self._downloading() or time.monotonic() < self._held_until:
            await asyncio.sleep(_LOOK_SECONDS)

    def _downloading(self) -> bool:
        with suppress(OSError):
            for path in home_of(self.name).glob(f"tmp/{_DOWNLOAD}*"):
                if abs(time.time() - path.stat().st_mtime) < _DOWNLOAD_SILENT_SECONDS:
                    return True
        return False
