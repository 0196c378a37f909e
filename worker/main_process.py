"""A sandbox's main process. It writes to a file in the guest, so it outlives any connection."""

import asyncio
import re
import struct
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from traforetto.common import limits
from traforetto.common.errors import ApiError
from traforetto.worker import shell
from traforetto.worker.execs.spool import Spool, segments_in
from traforetto.worker.link import Link

KEPT_LOG_BYTES = 16 * limits.MIB
_LONGEST_LINE_BYTES = 64 * limits.KIB
_STAMP = struct.Struct("<dQ")  # when a piece arrived, and how far into the guest's file it reaches
_FIND_LOG = 'log=${TMPDIR:-/var/tmp}; [ -w "$log" ] || log=/tmp; log=$log/.traforetto-main.log'
_LAUNCHER = r"""exec </dev/null >>"$log" 2>&1; ({}); printf '\000traforetto exit %s\000' $?"""
_TRAILER = re.compile(rb"\0traforetto exit (\d{1,3})\0")
_TRAILER_BYTES = 21


class Line(NamedTuple):
    time: float
    text: str


class MainProcess:
    def __init__(self, folder: Path, link: Link, on_exit: Callable[[int], None]) -> None:
        self._spool = Spool(folder, "main", KEPT_LOG_BYTES, segments_in(folder).get("main", ()))
        self._link = link
        self._on_exit = on_exit
        self._grew = asyncio.Event()
        self._offset = 0
        if self._spool.last >= self._spool.first:
            self._offset = _STAMP.unpack_from(self._spool.read(self._spool.last - 1, 1, 1)[0][2])[1]

    async def launch(self, command: str | list[str], env: Mapping[str, str], workdir: str | None) -> None:
        script = f'{_FIND_LOG}\n: >"$log"\n' + shell.command_script(command, env, workdir, _LAUNCHER)
        channel, _ = await shell.start_command(self._link, script, command, workdir)
        channel.close()
        self._offset = 0
        self._store(b"")

    async def follow(self) -> None:
        """Copy the guest's log from where the last copy ended, until the process exits."""
        while True:
            with suppress(ApiError, OSError):
                if (code := await self._copy()) is not None:
                    self._on_exit(code)
                    return self.notify()
            await asyncio.sleep(1)

    async def lines(self, following: Callable[[], bool]) -> AsyncIterator[Line | None]:
        """Gives None each time that it has caught up, and then waits for more while `following`."""
        cursor, partial, stamp = 0, b"", 0.0
        while True:
            while frames := self._spool.read(max(cursor, self._spool.first - 1), 256 * limits.KIB, 1024):
                cursor = frames[-1][0]
                for _, _, data in frames:
                    stamp = _STAMP.unpack_from(data)[0]
                    *whole, partial = (partial + data[_STAMP.size :]).split(b"\n")
                    if len(partial) > _LONGEST_LINE_BYTES or (partial and len(data) == _STAMP.size):
                        whole, partial = [*whole, partial], b""
                    for line in whole:
                        yield Line(stamp, line.decode(errors="replace").removesuffix("\r"))
                await asyncio.sleep(0)
            if not following():
                break
            yield None
            if cursor >= self._spool.last and following():
                with suppress(TimeoutError):
                    async with asyncio.timeout(15):
                        await self._grew.wait()
        if partial:
            yield Line(stamp, partial.decode(errors="replace"))

    def notify(self) -> None:
        self._grew.set()
        self._grew.clear()

    def close(self) -> None:
        self._spool.close()
        self.notify()

    async def _copy(self) -> int | None:
        # Standard input closes with the channel, which is how `tail` comes to an end.
        script = f'{_FIND_LOG}\nsay ok\ntail -c +{self._offset + 1} -f "$log" &\nread -r _; kill $!'
        channel = (await shell.start_script(self._link, script)).channel
        pending = b""
        try:
            while chunk := await channel.read():
                pending += chunk[1] if chunk[0] == "stdout" else b""
                trailer = _TRAILER.search(pending)
                # What may be the start of the trailer waits for the next piece.
                held = pending.find(b"\0", -_TRAILER_BYTES)
                end = trailer.start() if trailer else held if held >= 0 else len(pending)
                if end:
                    self._store(pending[:end])
                if trailer:
                    return int(trailer[1])
                pending = pending[end:]
        finally:
            channel.close()
        return None

    def _store(self, data: bytes) -> None:
        self._spool.append("stdout", _STAMP.pack(time.time(), self._offset + len(data)) + data)
        self._offset += len(data)
        self.notify()
