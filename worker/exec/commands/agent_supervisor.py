"""Supervises commands through the built-in SSH server of container and process guests, which holds them by name.

A command starts on the guest's shared channel, since a session costs two more round trips. It gets a session of its
own if it has input, a terminal or a long script, or once it has written more than the shared channel carries.
A warm guest's first command takes the session whose shell is already waiting, which makes a warm start faster.
"""

import asyncio
from contextlib import suppress
from itertools import islice

from traforetto.common.api.errors import ApiError
from traforetto.common.api.frames import Stream
from traforetto.common.tasks import Tasks
from traforetto.worker.agent.server.control import MAX_HELD_BYTES, PREFIX, SERVER_VERSION
from traforetto.worker.agent.server.messages import SHARED_PATH, StartMessage
from traforetto.worker.exec import scripts
from traforetto.worker.exec.commands import supervisor
from traforetto.worker.exec.commands.shared_channel import SharedChannel
from traforetto.worker.exec.commands.supervisor import Attachment, CommandHandle, LaunchSpec, Missing
from traforetto.worker.ssh.channel import Channel, guest_unreachable
from traforetto.worker.ssh.pool import SSH_FAILURES, Connection, SshPool

_RELEASE_AFTER_SECONDS = 1  # unless the next command's start carries the names first
_MAX_NAMES = 4096
_WINDOW_BYTES = 128 * 1024
_SHARED_SCRIPT_CHARACTERS = 16 * 1024
_SHARED_SECONDS = 0.0002  # what a command's messages cost the loop in the SSH library's callbacks


def is_current_server(connection: Connection) -> bool:
    """Whether a guest's built-in server understands this module's requests."""
    return bool(connection.get_extra_info("server_version") == f"SSH-2.0-{SERVER_VERSION}")


class _AgentAttachment(supervisor.DirectAttachment):
    _acknowledged_bytes = 0

    async def read(self) -> tuple[Stream, bytes] | None:
        chunk = await super().read()
        if not self.channel.output_ended:  # the server still has the rest
            self.outcome = None
        return chunk

    def stored(self, stdout: int, stderr: int) -> None:
        if stdout + stderr - self._acknowledged_bytes >= MAX_HELD_BYTES // 4:
            self._acknowledged_bytes = stdout + stderr
            self.channel.send_signal(f"{PREFIX}stored {stdout} {stderr}")


class AgentSupervisor(supervisor.CommandSupervisor):
    def __init__(self, ssh: SshPool, tasks: Tasks) -> None:
        super().__init__(ssh, tasks)
        self._done: list[str] = []
        self._timer: asyncio.TimerHandle | None = None
        self._shared = SharedChannel()
        self._opening = asyncio.Lock()

    async def warm_up(self) -> None:
        await scripts.keep_shell_waiting(self.ssh)

    async def reserve(self, name: str, launch: LaunchSpec) -> CommandHandle:
        self._wanted.add(name)
        return CommandHandle(name=name)

    def claim(self, handle: CommandHandle) -> None:
        self._wanted.add(handle.name)

    async def launch(self, handle: CommandHandle, launch: LaunchSpec) -> Attachment:
        timeout = launch.timeout_seconds or 0
        line = self._shared_line(launch)
        if line is None:

            def keep(script_bytes: int) -> str:
                return f"{PREFIX}keep {handle.name} {script_bytes} {timeout} {' '.join(self._take_done())}"

            channel = await scripts.send_script(
                self.ssh, launch.script, launch.user, launch.terminal, request=keep
            )
            return _AgentAttachment(channel)
        shared = await self._open_shared()
        self.ssh.budget.pacer.add(_SHARED_SECONDS)
        start = StartMessage(name=handle.name, timeout_seconds=timeout, done=self._take_done(), line=line)
        if launch.plain is not None:
            start["plain"] = launch.plain
        return shared.start(start)

    async def attach(self, handle: CommandHandle, stdout: int, stderr: int) -> Attachment | Missing:
        channel, status = await self._request(f"attach {handle.name} {stdout} {stderr}")
        if status.word == "ok" and (taken := scripts.number_in(status.detail)) is not None:
            return _AgentAttachment(channel, taken)
        channel.close()
        return "unstarted" if status.word == "unknown" and handle.pid is None else "gone"

    def release(self, handle: CommandHandle, attachment: Attachment | None) -> None:
        if attachment is not None:
            attachment.close()
        self._wanted.discard(handle.name)
        self._done.append(handle.name)
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_RELEASE_AFTER_SECONDS, self._release_done)

    async def sweep(self) -> None:
        names = islice(await self._release_now(), _MAX_NAMES)
        self._done += [name for name in names if name not in self._wanted and len(name) < 64]
        if self._done:
            await self._release_now()

    def _shared_line(self, launch: LaunchSpec) -> str | None:
        """The command's line for the shared channel, or None if it takes a session."""
        if launch.takes_input or launch.terminal or len(launch.script) > _SHARED_SCRIPT_CHARACTERS:
            return None
        if self.ssh.waiting_shell and launch.user is None:
            return None
        line, piped = scripts.line_for(self.ssh, launch.script, launch.user, None)
        return None if piped else line

    async def _open_shared(self) -> SharedChannel:
        async with self._opening:
            if not self._shared.is_open:
                connection, shared = await self.ssh.primary(), SharedChannel()
                try:
                    await connection.create_unix_connection(lambda: shared, SHARED_PATH, window=_WINDOW_BYTES)
                except SSH_FAILURES as error:
                    raise guest_unreachable(f"the connection to the guest broke: {error!s:.200}") from None
                self._shared = shared
        return self._shared

    def _take_done(self) -> list[str]:
        done, self._done = self._done, []
        return done

    def _release_done(self) -> None:
        self._timer = None
        if self._done and self.ssh.connected:
            self.tasks.spawn(self._release_now(), detached=True)

    async def _release_now(self) -> list[str]:
        """Release the finished commands, and return the names of the others. A sweep makes up for a failure."""
        done = self._take_done()
        with suppress(ApiError):
            channel, status = await self._request(" ".join(["release", *done]))
            channel.close()
            return status.detail.split()
        return []

    async def _request(self, request: str) -> tuple[Channel, scripts.StartStatus]:
        async with self.ssh.responding_within(scripts.START_SECONDS):
            channel = await self.ssh.start(PREFIX + request)
            with channel.closed_on_error():
                return channel, await scripts.read_status(channel, None)
