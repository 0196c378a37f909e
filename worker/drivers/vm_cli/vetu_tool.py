"""vetu's commands, kept out of each other's way.

vetu downloads Cloud Hypervisor and firmware into its `tmp` folder with no lock, and every command begins by
deleting what it finds unlocked there.
"""

import asyncio
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from traforetto.worker.drivers.pid_file import PidFile
from traforetto.worker.drivers.vm_cli.machine import Machine
from traforetto.worker.drivers.vm_cli.tool import Refused, Tool, tool_environment

HYPERVISOR = "cloud-hypervisor"
_DOWNLOAD = "vetu-binary-file-"
_DOWNLOAD_BEGINS_SECONDS = 20
_DOWNLOAD_SILENT_SECONDS = 60  # a file that has not grown for so long was left by a command that died
_LOCKED_SECONDS = 1.1
_LOOK_SECONDS = 0.05


class VetuTool(Tool):
    def __init__(self, path: Path | None, command_seconds: float) -> None:
        super().__init__("vetu", path, command_seconds)
        self._launching = asyncio.Lock()
        self._launched_at = -_LOCKED_SECONDS
        self._first_boot: Machine | None = None  # which may be about to download
        self._has_booted = False

    async def run(self, *words: str, seconds: float | None = None, pid_file: PidFile | None = None) -> str:
        await self._until_safe()
        try:
            return await super().run(*words, seconds=seconds, pid_file=pid_file)
        except Refused as error:
            if _DOWNLOAD not in str(error):
                raise
        # Its download began just as another command did.
        await self._until_safe()
        return await super().run(*words, seconds=seconds, pid_file=pid_file)

    async def launch(self, machine: Machine, start: Callable[[], None]) -> None:
        """`run` sleeps a second under a lock that all commands take. A queue here uses up no command's time."""
        async with self._launching:
            await asyncio.sleep(self._launched_at + _LOCKED_SECONDS - time.monotonic())
            await self._until_safe()
            start()
            self._launched_at = time.monotonic()
            self._first_boot = None if self._has_hypervisor() else machine

    async def _until_safe(self) -> None:
        while self._about_to_download() or self._downloading():
            await asyncio.sleep(_LOOK_SECONDS)

    def _has_hypervisor(self) -> bool:
        return (
            self._has_booted
            or bool(shutil.which(HYPERVISOR))
            or (_home() / "cache/bin" / HYPERVISOR).exists()
        )

    def _about_to_download(self) -> bool:
        if (machine := self._first_boot) is None or not machine.running:
            return False
        said = machine.last_words()
        if said and "download" not in said:
            self._has_booted = True  # the guest has spoken, as it can with a home that a wrapper hides
        return not self._has_hypervisor() and time.monotonic() - self._launched_at < _DOWNLOAD_BEGINS_SECONDS

    def _downloading(self) -> bool:
        with suppress(OSError):
            for path in _home().glob(f"tmp/{_DOWNLOAD}*"):
                if abs(time.time() - path.stat().st_mtime) < _DOWNLOAD_SILENT_SECONDS:
                    return True
        return False


def _home() -> Path:
    environment = tool_environment()
    return Path(environment.get("VETU_HOME") or f"{environment.get('HOME', '')}/.vetu")
