"""A sandbox's main process: the create's `command`, supervised as an exec is, whose output goes to a log."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from traforetto.common.api import limits
from traforetto.common.api.ids import new_id
from traforetto.worker.exec import scripts
from traforetto.worker.exec.commands.command import Command
from traforetto.worker.exec.commands.supervisor import CommandHandle, CommandSupervisor, LaunchSpec
from traforetto.worker.exec.log_reader import STAMP, Lines, LogReader
from traforetto.worker.exec.spool import OutputDisk, Spool, segments_in

MAX_LOG_BYTES = 16 * limits.MIB
NOT_STARTED, NOT_FOUND, LOST = 126, 127, 255  # exit codes, as a shell and ssh give them
_FRAME_BYTES = 32 * limits.KIB
_GAP = b"\ntraforetto: some output is missing here, as the worker could not store it\n"
UNSUPERVISED = CommandHandle(name="")  # the handle of one whose guest could not supervise it


@dataclass(eq=False, repr=False)
class MainProcess:
    _directory: Path
    _supervisor: CommandSupervisor
    _on_output: Callable[[], None]
    _on_exit: Callable[[int], None]
    _disk: OutputDisk

    def __post_init__(self) -> None:
        stored = segments_in(self._directory).get("main", ())
        self._spool = Spool(self._directory, "main", MAX_LOG_BYTES, self._disk.grew, stored)
        self._ssh = self._supervisor.ssh
        self._command: Command | None = None
        self._left: Command | None = None
        self._grew = asyncio.Event()
        self._has_gap = False
        self._offset = 0
        if self._spool.last >= self._spool.first:
            self._offset = STAMP.unpack_from(self._spool.read(self._spool.last - 1, 1, 1)[0][2])[1]

    async def launch(
        self, words: str | list[str], env: Mapping[str, str], workdir: str | None, user: str | None
    ) -> CommandHandle:
        if self._left is not None:  # that of the guest's last boot
            self._left.release()
        self._offset = 0
        self._store(b"")
        launch = LaunchSpec("exec 2>&1\n" + scripts.command_script(words, env, workdir), user)
        command = Command(self._supervisor)
        try:
            async with self._ssh.responding_within(scripts.START_SECONDS):
                status = await command.start(new_id("main"), launch, lambda: None)
            if command.pid is None:
                raise scripts.start_error(status.word, words, workdir)
        except BaseException:
            command.release()
            raise
        self._command = command
        return command.handle or UNSUPERVISED

    def follow(self, handle: CommandHandle) -> Coroutine[Any, Any, None]:
        """Copy its output to the log, from where the last copy ended, until it exits."""
        if self._command is None and handle != UNSUPERVISED:
            self._command = Command(self._supervisor, None, handle, (self._offset, 0))
        return self._ssh.budget.pacer.metered(self._follow, self._command)

    def leave(self) -> None:
        """Stop following it, and leave it running."""
        if self._command is not None:
            self._command.leave()
            self._left, self._command = self._command, None

    def note(self, reason: str) -> None:
        """Add a line of the worker's own to the log, while the process is not running."""
        self._store(b"")
        self._store(f"traforetto: {reason}\n".encode())

    async def _follow(self, command: Command | None) -> None:
        while command is not None and (chunk := await command.read()):
            if chunk[0] == "stdout":  # the other has only what a login script printed
                self._store(chunk[1])
                self._on_output()
        if command is not self._command:
            return
        if command is None or command.outcome is None:
            self.note("the guest lost the main process")
        self._on_exit(command.outcome.code if command and command.outcome else LOST)
        self._command = None
        if command is not None:
            command.release()
        self.notify()

    async def lines(self, following: Callable[[], bool], tail: int | None) -> AsyncIterator[Lines | None]:
        """Yield the log's lines, and None each time that it has caught up. Wait for more while `following`."""
        reader = LogReader(self._spool, self._ssh.budget)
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

    def _store(self, data: bytes) -> None:
        # In small frames, since a reader holds a whole one for as long as its client takes.
        for start in range(0, len(data) or 1, _FRAME_BYTES):
            piece = data[start : start + _FRAME_BYTES]
            try:
                if self._has_gap:
                    self._spool.append("stdout", STAMP.pack(time.time(), self._offset) + _GAP)
                    self._has_gap = False
                self._spool.append("stdout", STAMP.pack(time.time(), self._offset + len(piece)) + piece)
            except OSError:  # a full disk costs lines, and must not hold up a server
                self._has_gap = True
            self._offset += len(piece)
        if self._disk.short:
            self._spool.shed()
        self.notify()
