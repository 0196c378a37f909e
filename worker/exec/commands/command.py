"""One command in a guest, followed across lost connections. Each byte of its output comes once, and in order.

An exec and a sandbox's main process are both such commands. The guest's supervisor holds one between connections.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from traforetto.common.api.errors import ApiError
from traforetto.common.api.frames import Stream
from traforetto.common.backoff import backoff_seconds
from traforetto.common.tasks import Tasks
from traforetto.worker.exec import scripts
from traforetto.worker.exec.commands.agent_supervisor import AgentSupervisor
from traforetto.worker.exec.commands.input_journal import InputJournal
from traforetto.worker.exec.commands.shell_supervisor import ShellSupervisor
from traforetto.worker.exec.commands.supervisor import (
    Attachment,
    CommandHandle,
    CommandSupervisor,
    DirectAttachment,
    LaunchSpec,
)
from traforetto.worker.ssh.channel import ExitStatus, guest_unreachable
from traforetto.worker.ssh.pool import SshPool

_FIRST_PAUSE_SECONDS = 0.02
_MAX_PAUSE_SECONDS = 1
_RESTARTS = 2  # of one that never began, as when the guest has removed its idle shells


def supervisor_for(ssh: SshPool, tasks: Tasks) -> CommandSupervisor:
    return AgentSupervisor(ssh, tasks) if ssh.capabilities.builtin_server else ShellSupervisor(ssh, tasks)


@dataclass(eq=False, repr=False)
class Command:
    """Pass `handle` to resume an earlier worker's command. `_stored` is how much of each stream is saved already."""

    _supervisor: CommandSupervisor
    _journal: InputJournal | None = None
    handle: CommandHandle | None = None
    _stored: tuple[int, int] = (0, 0)

    def __post_init__(self) -> None:
        self.pid = self.handle.pid if self.handle else None
        self.outcome: ExitStatus | None = None
        self.may_have_run = self.handle is not None
        self._ssh = self._supervisor.ssh
        self._given: dict[Stream, int] = {"stdout": self._stored[0], "stderr": self._stored[1]}
        self._attachment: Attachment | None = None
        self._feeding: asyncio.Task[None] | None = None
        self._attaching: asyncio.Task[None] | None = None
        self._size: tuple[int, int] | None = None  # the last that was asked for
        self._resizing = asyncio.Lock()
        self._attempts = 1  # to attach since the last output, counting the next
        self._over = self._released = False
        if self.handle is not None:
            self._supervisor.claim(self.handle)

    async def start(self, name: str, launch: LaunchSpec, store: Callable[[], None]) -> scripts.StartStatus:
        """Start the command, calling `store` before it can run. If the guest accepted it, `pid` is then set."""
        for _ in range(_RESTARTS):
            try:
                return await self._start_once(name, launch, store)
            except ApiError as error:
                if error.code != "guest_unreachable" or self.may_have_run:
                    raise
                if (handle := self.handle) is not None:
                    self.handle = None
                    self._supervisor.release(handle, None)
        return await self._start_once(name, launch, store)

    async def find_start(self, user: str | None = None) -> scripts.StartStatus:
        """Find out what became of a start that a lost connection or a restart cut off."""
        while await self._attach_again():
            try:
                return await self._read_status(user)
            except ApiError as error:
                if error.code != "guest_unreachable":
                    raise
        raise guest_unreachable("the guest lost the command as it started")

    async def read(self) -> tuple[Stream, bytes] | None:
        """Return the next output, or None once it has ended or is lost. The last output must be stored first."""
        while not self._over:
            if (attachment := self._attachment) is not None:
                if self.handle is not None:
                    attachment.stored(*self._offsets())
                chunk = await attachment.read()
                if self._over:
                    break
                if chunk is not None:
                    self._given[chunk[0]] += len(chunk[1])
                    self._attempts = 1
                    return chunk
                self.outcome = attachment.outcome
                if attachment.outgrew:
                    self._attempts = 0  # nothing failed, so there is no pause
            if self.outcome is not None or not await self._attach_again():
                break
            self._start_input()
        return None

    async def resize(self, rows: int, cols: int) -> None:
        self._size = rows, cols
        await self._set_size()

    def request_kill(self) -> None:
        if self._attachment is not None:
            self._attachment.request_kill()

    def leave(self) -> None:
        """Stop following the command. The guest holds it until it is released."""
        self._over = True
        self._detach()
        if self._attaching is not None:
            self._attaching.cancel()

    def release(self) -> None:
        """Let the guest forget the command. Its end must have been stored."""
        if self._released:
            return
        attachment, self._attachment, self._released = self._attachment, None, True
        self.leave()
        if self.handle is not None:
            self._supervisor.release(self.handle, attachment)
        elif isinstance(attachment, DirectAttachment) and self.outcome:
            self._ssh.retire(attachment.channel)
        elif attachment is not None:
            attachment.close()

    async def _start_once(
        self, name: str, launch: LaunchSpec, store: Callable[[], None]
    ) -> scripts.StartStatus:
        await self._ssh.primary()
        self.handle = await self._supervisor.reserve(name, launch)
        store()
        self.may_have_run = True
        if self.handle is None:
            channel = await scripts.send_script(self._ssh, launch.script, launch.user, launch.terminal)
            self._attachment = DirectAttachment(channel)
            return await self._read_status(launch.user)
        try:
            self._attachment = await self._supervisor.launch(self.handle, launch)
            self._ssh.drop_waiting_shell()  # it would not see what this command changes
            return await self._read_status(launch.user)
        except ApiError as error:
            if error.code != "guest_unreachable":
                raise
        return await self.find_start(launch.user)

    async def _read_status(self, user: str | None) -> scripts.StartStatus:
        assert self._attachment is not None
        status = await scripts.read_status(self._attachment, user)
        self.pid = scripts.session_in(status)
        if self.pid is not None:
            if self.handle is not None:
                self.handle.pid, self.handle.stdout = self.pid, self.handle.stdout + status.stdout_bytes
            self._start_input()
        return status

    def _start_input(self) -> None:
        if (attachment := self._attachment) is None:
            return
        if self._journal is None:
            attachment.go_without_input()
        else:
            feed = self._ssh.budget.pacer.metered(self._feed, attachment, self._journal)
            self._feeding = self._supervisor.tasks.spawn(feed)

    async def _set_size(self) -> None:
        async with self._resizing:
            if self._attachment is not None and self._size is not None:
                await self._attachment.resize(*self._size)

    async def _feed(self, attachment: Attachment, journal: InputJournal) -> None:
        await self._set_size()  # the last connection may have lost it, and input must not overtake it
        # Under OpenSSH the input has a channel of its own, which may break alone.
        while True:
            try:
                return await attachment.feed(journal)
            except ApiError:
                await asyncio.sleep(_MAX_PAUSE_SECONDS)
                await self._ssh.awake.wait()
            except OSError:
                journal.close()

    def _offsets(self) -> tuple[int, int]:
        assert self.handle is not None
        return self.handle.stdout + self._given["stdout"], self.handle.stderr + self._given["stderr"]

    def _detach(self) -> None:
        if self._feeding is not None:
            self._feeding.cancel()
        if self._attachment is not None:
            self._attachment.close()
        self._attachment = self._feeding = None

    async def _attach_again(self) -> bool:
        """Attach again, however long that takes. The owner calls `leave` if the guest fails its health check."""
        self._detach()
        if self.handle is None or self._over:
            return False
        attaching = self._attaching = self._supervisor.tasks.spawn(self._retry_attach(self.handle))
        try:
            await asyncio.wait([attaching])
        finally:
            attaching.cancel()
        if not attaching.cancelled():
            attaching.result()
        return self._attachment is not None

    async def _retry_attach(self, handle: CommandHandle) -> None:
        found = None
        while found is None:
            if self._attempts:
                await asyncio.sleep(backoff_seconds(self._attempts, _FIRST_PAUSE_SECONDS, _MAX_PAUSE_SECONDS))
            self._attempts += 1
            await self._ssh.awake.wait()
            with suppress(ApiError):
                found = await self._supervisor.attach(handle, *self._offsets())
        if found == "unstarted":
            self.may_have_run = False
            raise ApiError("guest_unreachable", "the command never reached the guest", retry_after=1)
        if not isinstance(found, str):
            self._attachment = found
