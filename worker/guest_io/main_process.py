"""A sandbox's main process. It writes to a file in the guest, so it outlives any connection."""

import asyncio
import re
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import suppress
from pathlib import Path

from traforetto.common import limits
from traforetto.common.errors import ApiError
from traforetto.worker.guest_io import shell
from traforetto.worker.guest_io.execs.spool import OutputDisk, Spool, segments_in
from traforetto.worker.guest_io.link import Link
from traforetto.worker.guest_io.log_reader import STAMP, Lines, LogReader

KEPT_LOG_BYTES = 16 * limits.MIB
_FRAME_BYTES = 32 * limits.KIB
_FIND_LOG = 'log=${TMPDIR:-/var/tmp}; [ -w "$log" ] || log=/tmp; log=$log/.traforetto-main.log'
_LAUNCHER = r"""exec </dev/null >>"$log" 2>&1; ({}); printf '\000traforetto exit %s\000' $?"""
_TRAILER = re.compile(rb"\0traforetto exit (\d{1,3})\0")
_TRAILER_BYTES = 21


class MainProcess:
    def __init__(self, folder: Path, link: Link, on_exit: Callable[[int], None], disk: OutputDisk) -> None:
        self._spool = Spool(folder, "main", KEPT_LOG_BYTES, disk.grew, segments_in(folder).get("main", ()))
        self._disk = disk
        self._link = link
        self._on_exit = on_exit
        self._grew = asyncio.Event()
        self._offset = 0
        if self._spool.last >= self._spool.first:
            self._offset = STAMP.unpack_from(self._spool.read(self._spool.last - 1, 1, 1)[0][2])[1]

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

    async def lines(self, following: Callable[[], bool], tail: int | None) -> AsyncIterator[Lines | None]:
        """Gives None each time that it has caught up, and then waits for more while `following`."""
        reader = LogReader(self._spool, self._link.budget)
        if tail is not None:
            await reader.skip_to_last(tail, unfinished_counts=not following())
        while True:
            async for lines in reader.read():
                yield lines
            if not following():
                break
            yield None
            if reader.caught_up and following():
                with suppress(TimeoutError):
                    async with asyncio.timeout(15):
                        await self._grew.wait()
        if (rest := reader.unfinished()) is not None:
            yield rest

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
        # In small frames, since a reader holds a whole one for as long as its client takes.
        for start in range(0, len(data) or 1, _FRAME_BYTES):
            piece = data[start : start + _FRAME_BYTES]
            self._spool.append("stdout", STAMP.pack(time.time(), self._offset + len(piece)) + piece)
            self._offset += len(piece)
        if self._disk.short:
            self._spool.shed()
        self.notify()
