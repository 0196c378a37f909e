"""Relays one session of a client's SSH connection to the guest."""

import asyncio
import signal
from collections.abc import Callable, Coroutine
from contextlib import suppress
from shlex import quote
from typing import Any

import asyncssh
from asyncssh.channel import SSHChannel

from traforetto.common.api.errors import ApiError
from traforetto.common.tasks import first_to_end
from traforetto.worker.exec import scripts
from traforetto.worker.ports.ssh_transport import SshTransport
from traforetto.worker.sandboxes.sandbox import Sandbox
from traforetto.worker.ssh.channel import Channel, guest_unreachable
from traforetto.worker.ssh.pipe import Pipe

_LOGIN_SHELL = 'exec "${SHELL:-/bin/sh}"'
_SSH_FAILED = 255
_MAX_PENDING_SIGNALS = 8


class SshSession(Pipe, asyncssh.SSHServerSession[bytes]):
    _channel: asyncssh.SSHServerChannel[bytes]

    def __init__(
        self, sandbox: Sandbox, transport: SshTransport, spawn: Callable[[Coroutine[Any, Any, None]], object]
    ) -> None:
        super().__init__(sandbox.guest.ssh)
        self._spawn = spawn
        self._sandbox = sandbox
        self._transport = transport
        self._requested = asyncio.Event()
        self._signals: asyncio.Queue[str] = asyncio.Queue(_MAX_PENDING_SIGNALS)
        self._guest: Channel | None = None
        self._leader: int | None = None

    async def _run(self) -> None:
        """Serve the session. This ends soon after the client's channel does, so it need not be cancelled."""
        await self._requested.wait()
        if self._channel.is_closing():
            return
        try:
            await self._relay(await self._start())
        except ApiError as error:
            await self.write(f"traforetto: {error.message}\r\n".encode(), asyncssh.EXTENDED_DATA_STDERR)
            self._channel.exit(_SSH_FAILED)

    async def _relay(self, guest: Channel) -> None:
        self._guest = guest
        self.terminal_size_changed(*self._channel.get_terminal_size())
        try:
            await first_to_end(
                self._from_guest(guest), self._to_guest(guest), self._pass_signals(), self.until_closed()
            )
        except BaseException:
            guest.close()
            raise
        if guest.outcome is not None:
            return self._ssh.retire(guest)
        guest.close()
        # Without a terminal nothing else tells the command that nobody listens any more.
        return await self._signal("HUP")

    async def _start(self) -> Channel:
        if (subsystem := self._channel.get_subsystem()) is not None:
            async with self._ssh.responding_within(scripts.START_SECONDS):
                return await self._ssh.start(subsystem, subsystem=True)
        wanted, env, terminal = self._channel.get_command(), self._sandbox.env, None
        command = f"{_LOGIN_SHELL} -l" if wanted is None else f"{_LOGIN_SHELL} -c {quote(wanted)}"
        if (term := self._channel.get_terminal_type()) is not None:
            cols, rows, *_ = self._channel.get_terminal_size()
            terminal = (rows, cols)
            env = {**env, "TERM": term or "dumb"}
        record = self._sandbox.record
        guest, self._leader = await scripts.start_command(
            self._ssh, command, env, terminal, record.user, record.default_workdir
        )
        return guest

    async def _from_guest(self, guest: Channel) -> None:
        while chunk := await guest.read():
            await self._transport.drained()
            datatype = asyncssh.EXTENDED_DATA_STDERR if chunk[0] == "stderr" else None
            if not await self.write(chunk[1], datatype):
                return
        if guest.outcome is None:
            raise guest_unreachable("the connection to the guest was lost")
        self.end_output()
        if guest.outcome.signal is None:
            self._channel.exit(guest.outcome.code)
        else:
            self._channel.exit_with_signal(guest.outcome.signal)

    async def _to_guest(self, guest: Channel) -> None:
        # The client's connection may be lost here, which is not the guest's fault.
        with suppress(ApiError):
            while data := await self.read():
                await guest.write(data)
            guest.end_input()
        await self.until_closed()

    async def _pass_signals(self) -> None:
        while True:
            await self._signal(await self._signals.get())

    async def _signal(self, name: str) -> None:
        if self._leader is not None and self._ssh.connected:
            with suppress(ApiError):
                await scripts.signal_tree(self._ssh, self._leader, name)

    def connection_made(self, chan: SSHChannel[bytes]) -> None:
        super().connection_made(chan)
        self._spawn(self._run())

    def shell_requested(self) -> bool:
        return True

    def exec_requested(self, command: str) -> bool:
        return "\0" not in command

    def subsystem_requested(self, subsystem: str) -> bool:
        return True

    def session_started(self) -> None:
        self._requested.set()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._requested.set()

    def terminal_size_changed(self, width: int, height: int, pixwidth: int, pixheight: int) -> None:
        if self._guest is not None and self._channel.get_terminal_type() is not None:
            self._guest.resize(height, width)

    def signal_received(self, signal_name: str) -> None:
        if f"SIG{signal_name}" in signal.Signals.__members__ and not self._signals.full():
            self._signals.put_nowait(signal_name)
