"""The worker's SSH connections to one guest, on which every exec, file transfer and port opens its channel."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import asyncssh

from traforetto.common.api.errors import ApiError
from traforetto.common.fairness.budgets import ClientBudget
from traforetto.common.fairness.shares import buffer_share
from traforetto.worker.capabilities import Capabilities
from traforetto.worker.errors import DriverError
from traforetto.worker.ssh.asyncssh_internals import round_trip
from traforetto.worker.ssh.channel import PACKET_BYTES, WINDOW_BYTES, Channel, guest_unreachable
from traforetto.worker.ssh.deadlines import Deadlines

Connection = asyncssh.SSHClientConnection
SSH_FAILURES = (asyncssh.Error, DriverError, OSError)

CONNECT_SECONDS = 30
_SESSION_SECONDS = 0.0005  # what opening and closing one costs the loop in the SSH library's callbacks
_OPENSSH_SESSIONS = 10
_MISSED_KEEPALIVES = 3
_MAX_CONNECTIONS = 96
_MAX_LINGERING = 64
_TERMINAL_MODES = {asyncssh.PTY_IUTF8: 1}


@dataclass(eq=False)
class _PooledConnection:
    connection: Connection
    channels: set[object] = field(default_factory=set)


@dataclass(eq=False, repr=False)
class SshPool:
    """One primary connection, and more while OpenSSH's limit on sessions calls for them."""

    _connect: Callable[[], Awaitable[Connection]]
    capabilities: Capabilities
    _keepalive_seconds: float
    _on_primary: Callable[["SshPool", Connection], Awaitable[None]] | None = None

    def __post_init__(self) -> None:
        self.budget = ClientBudget()  # its client's, once the guest is leased
        self.open_pipes: set[object] = set()
        self.awake = asyncio.Event()  # commands that outlast a hibernation wait for this, and do not dial
        self.awake.set()
        self._running = asyncio.Event()
        self._running.set()
        self.deadlines = Deadlines()
        self.responding_within = self.deadlines.within
        self.waiting_shell: Channel | None = None  # a warm guest's, for its first script
        self._primary: _PooledConnection | None = None
        self._extra: list[_PooledConnection] = []
        self._lingering: deque[Channel] = deque()
        self._dialing = asyncio.Lock()
        self._generation = 0

    @property
    def connected(self) -> bool:
        return self._primary is not None and not self._primary.connection.is_closed()

    async def primary(self) -> Connection:
        """Return the primary connection, and open it again if it has dropped."""
        return (await self._pooled_primary()).connection

    async def responds(self, seconds: float) -> bool:
        try:
            async with asyncio.timeout(seconds):
                return self._primary is not None and await round_trip(self._primary.connection)
        except TimeoutError:
            return False

    def next_window(self, max_bytes: int = WINDOW_BYTES) -> int:
        """Choose the window of a new channel. However many are open, their windows add up to little."""
        sessions = sum(len(pooled.channels) for pooled in self._all_connections())
        return buffer_share(sessions + len(self.open_pipes), max_bytes)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Stop keepalives and deadlines while the worker holds the guest still, when its silence is no fault."""
        self._running.clear()
        self._set_clocks()
        try:
            yield
        finally:
            self._running.set()
            self._set_clocks()

    async def until_lost(self) -> None:
        if self._primary is not None:
            await self._primary.connection.wait_closed()

    async def start(
        self,
        command_line: str,
        terminal: tuple[int, int] | None = None,
        *,
        subsystem: bool = False,
        window_bytes: int = WINDOW_BYTES,
    ) -> Channel:
        """Open a session. `terminal` is rows and columns. With `subsystem`, the line is a subsystem's name."""
        options: dict[str, Any] = {"subsystem" if subsystem else "command": command_line}
        if terminal:
            options.update(term_type="xterm-256color", term_size=terminal[::-1], term_modes=_TERMINAL_MODES)
        refused: set[_PooledConnection] = set()
        generation = self._generation
        self.budget.pacer.add(_SESSION_SECONDS)
        while True:
            pooled = await self._connection_with_capacity(refused)
            try:
                return await self._open_session(pooled, window_bytes, **options)
            except asyncssh.ChannelOpenError as error:
                if generation != self._generation:  # the guest is stopping, so do not dial again
                    raise guest_unreachable("the connection to the guest was closed") from None
                is_empty = not pooled.channels and pooled in self._extra and not pooled.connection.is_closed()
                # OpenSSH's limit on sessions has other codes. With this one, another connection would not help.
                if is_empty or error.code == asyncssh.OPEN_RESOURCE_SHORTAGE:
                    raise guest_unreachable(f"the guest refused a session: {error.reason[:200]}") from None
                refused.add(pooled)
            except SSH_FAILURES as error:
                raise guest_unreachable(f"the connection to the guest broke: {str(error)[:200]}") from None

    def drop_waiting_shell(self) -> None:
        if self.waiting_shell is not None:
            self.waiting_shell.close()
            self.waiting_shell = None

    def retire(self, channel: Channel) -> None:
        """Close a channel whose command has ended, or leave it open while background children still write to it."""
        if not channel.held_open or self.capabilities.builtin_server:
            return channel.close()
        channel.discard_output()
        self._lingering = deque(other for other in self._lingering if other.held_open)
        self._lingering.append(channel)
        if len(self._lingering) > _MAX_LINGERING:
            self._lingering.popleft().close()
        return None

    def close(self) -> None:
        """Drop every connection. The next use opens a new one."""
        self._generation += 1
        for pooled in self._all_connections():
            pooled.connection.abort()
        self._primary = self.waiting_shell = None
        self._extra.clear()
        self._lingering.clear()

    def _all_connections(self) -> list[_PooledConnection]:
        return [self._primary, *self._extra] if self._primary else self._extra

    def _set_clocks(self) -> None:
        running = self._running.is_set()
        for pooled in self._all_connections():
            if not pooled.connection.is_closed():
                pooled.connection.set_keepalive(self._keepalive_seconds if running else 0)
        self.deadlines.set_running(running)

    async def _open_session(self, pooled: _PooledConnection, max_bytes: int, **options: Any) -> Channel:
        window = self.next_window(max_bytes)
        channel = Channel(pooled.connection, window, lambda: self.budget.pacer, pooled.channels.discard)
        pooled.channels.add(channel)
        try:
            await pooled.connection.create_session(
                lambda: channel, window=window, max_pktsize=PACKET_BYTES, **options
            )
        except BaseException:
            channel.close()
            pooled.channels.discard(channel)
            raise
        return channel

    async def _connection_with_capacity(self, refused: set[_PooledConnection]) -> _PooledConnection:
        def with_capacity() -> _PooledConnection | None:
            self._extra = [pooled for pooled in self._extra if not pooled.connection.is_closed()]
            for pooled in (primary, *self._extra):
                if pooled not in refused and (
                    self.capabilities.builtin_server or len(pooled.channels) < _OPENSSH_SESSIONS
                ):
                    return pooled
            return None

        primary = await self._pooled_primary()
        if pooled := with_capacity():
            return pooled
        # One at a time, since OpenSSH drops handshakes when many overlap.
        async with self._dialing:
            if pooled := with_capacity():
                return pooled
            if len(self._extra) >= _MAX_CONNECTIONS or len(refused) > _MAX_CONNECTIONS:
                raise ApiError("too_many_execs", "the guest has too many open sessions", retry_after=1)
            pooled = await self._dial(is_primary=False)
            self._extra.append(pooled)
            return pooled

    async def _pooled_primary(self) -> _PooledConnection:
        if self._primary is None or not self.connected:
            async with self._dialing:
                if self._primary is None or not self.connected:
                    self._primary = await self._dial(is_primary=True)
        return self._primary

    async def _dial(self, *, is_primary: bool) -> _PooledConnection:
        await self._running.wait()
        generation = self._generation
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                connection = await self._connect()
                try:
                    connection.set_keepalive(self._keepalive_seconds, _MISSED_KEEPALIVES)
                    if is_primary and self._on_primary is not None:
                        await self._on_primary(self, connection)
                    if generation != self._generation:
                        raise DriverError("it was closed meanwhile")
                except BaseException:
                    connection.abort()
                    raise
        except TimeoutError:
            raise guest_unreachable(f"the guest's SSH server did not answer in {CONNECT_SECONDS} s") from None
        except SSH_FAILURES as error:
            reason = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
            raise guest_unreachable(f"cannot connect to the guest's SSH server: {reason[:200]}") from None
        return _PooledConnection(connection)
