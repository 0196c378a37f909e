"""Runs vetu's commands so that they keep out of each other's way, and use the right Cloud Hypervisor.

vetu downloads firmware into its `tmp` folder with no lock, and every command begins by
deleting what it finds unlocked there. It also takes the first `cloud-hypervisor` on its PATH, and would leave
nested virtualization on, so a script in front of that adds the options which vetu cannot give.
"""

import asyncio
import math
import os
import re
import shutil
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from shlex import quote
from typing import Any

from traforetto.worker.drivers.base import Probe
from traforetto.worker.drivers.vm.cli.tool import Tool, ToolError, home_of, tool_environment
from traforetto.worker.errors import DriverError

_DOWNLOAD = "vetu-binary-file-"
_DOWNLOAD_BEGINS_SECONDS = 20
_DOWNLOAD_SILENT_SECONDS = 60  # a file that has not grown for so long was left by a command that died
_CLEARING_SECONDS = 10  # within which a command that has begun is done with `tmp`
_LOCKED_SECONDS = 1.1
_LOOK_SECONDS = 0.05

_HYPERVISOR = "cloud-hypervisor"
_MIN_VERSION = 52  # before it, nested=off does nothing on AMD processors, and is an error on arm64
_INSTALL = f"put v{_MIN_VERSION} or later on PATH, from https://github.com/cloud-hypervisor/cloud-hypervisor/releases"
# vetu's disks are raw. Left to guess, Cloud Hypervisor would go by bytes that the guest can write.
_SCRIPT = """#!/bin/sh
flag= cpus='--cpus boot=1,nested=off'
for word; do
    shift
    case $flag:$word in
    *:--*) flag=$word ;;
    --cpus:*) word=$word,nested=off cpus= ;;
    --disk:*image_type=*) ;;
    --disk:*) word=$word,image_type=raw ;;
    esac
    set -- "$@" "$word"
done
exec {program} "$@" $cpus
"""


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

    async def hypervisor_obstacle(self) -> Probe | None:
        if (program := self.find_helper(_HYPERVISOR)) is None:
            return Probe(False, f"{_HYPERVISOR} is not on PATH", _INSTALL)
        output = await Tool(_HYPERVISOR, Path(program), self.command_seconds).run("--version")
        release = re.match(r"cloud-hypervisor v?(\d+)\.", output)
        if release is None or int(release[1]) < _MIN_VERSION:
            return Probe(
                False, f"{program} cannot turn nested virtualization off: it is {output[:80]!r}", _INSTALL
            )
        return None

    def search_path_for(self, folder: Path) -> str:
        """Write the script into `folder`, and return a PATH on which vetu finds it first."""
        if (program := self.find_helper(_HYPERVISOR)) is None:
            raise DriverError(f"{_HYPERVISOR} is not on PATH; {_INSTALL}")
        folder.mkdir(exist_ok=True)
        script = folder.absolute() / _HYPERVISOR
        script.write_text(_SCRIPT.format(program=quote(program)))
        script.chmod(0o700)
        search_path = os.pathsep.join([str(script.parent), tool_environment().get("PATH", os.defpath)])
        if shutil.which(_HYPERVISOR, path=search_path) != str(script):
            raise DriverError(f"vetu could not run {script}; use a state_dir with no ':' and no noexec mount")
        return search_path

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
