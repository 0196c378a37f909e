"""Makes a pod reachable over SSH like other guests: a server in the worker maps sessions and forwards to its APIs."""

import asyncio
import signal
import socket
from contextlib import closing, suppress
from typing import Any

import asyncssh

from traforetto.common.tasks import Tasks, first_to_end
from traforetto.worker.drivers.kubernetes.pod_watch import PodWatch
from traforetto.worker.drivers.kubernetes.streams import STDERR, PodPort, PodProcess, PodStreams, Terminal
from traforetto.worker.errors import DriverError
from traforetto.worker.ssh.connect import enlarge_send_buffer, open_ssh
from traforetto.worker.ssh.pipe import PacedSession

_WINDOW_BYTES = 256 * 1024
_ABANDONED_SECONDS = 2
_SFTP = """for program in /usr/lib/openssh /usr/libexec/openssh /usr/lib/ssh /usr/libexec; do
    [ ! -x $program/sftp-server ] || exec $program/sftp-server
done
echo "the image has no sftp-server" >&2; exit 127"""


class SshBridge:
    def __init__(self, streams: PodStreams, watch: PodWatch, tasks: Tasks) -> None:
        self.streams = streams
        self.watch = watch
        self.tasks = tasks
        self.listening: set[int] = set()  # as far as is known
        self.connections: set[asyncssh.SSHServerConnection] = set()

    async def connect(self) -> asyncssh.SSHClientConnection:
        ours, theirs = socket.socketpair()
        self.tasks.spawn(self._serve(theirs), detached=True)
        return await open_ssh(ours, "sandbox", host="pod", known_hosts=None)

    def cut(self) -> None:
        for connection in list(self.connections):
            connection.abort()

    async def _serve(self, end: socket.socket) -> None:
        options: dict[str, Any] = {
            "server_factory": lambda: _Server(self),
            "server_host_keys": [asyncssh.generate_private_key("ssh-ed25519")],
            "config": None,
            "gss_host": None,
            "x509_trusted_certs": None,
            "encoding": None,
            "line_editor": False,
            "agent_forwarding": False,
            "max_sessions": None,
            "window": _WINDOW_BYTES,
            "max_pktsize": _WINDOW_BYTES // 2,
        }
        with suppress(asyncssh.Error, OSError):  # the client's end says so
            await asyncssh.run_server(end, **options)


class _Server(asyncssh.SSHServer):
    def __init__(self, bridge: SshBridge) -> None:
        self._bridge = bridge

    def connection_made(self, conn: asyncssh.SSHServerConnection) -> None:
        enlarge_send_buffer(conn)
        self._connection = conn
        self._bridge.connections.add(conn)

    def connection_lost(self, exc: Exception | None) -> None:
        self._bridge.connections.discard(self._connection)

    def begin_auth(self, username: str) -> bool:
        return False

    def session_requested(self) -> "_Session":
        if (outage := self._bridge.watch.outage) is not None:
            raise asyncssh.ChannelOpenError(asyncssh.OPEN_RESOURCE_SHORTAGE, outage)
        return _Session(self._bridge)

    def connection_requested(self, dest_host: str, dest_port: int, orig_host: str, orig_port: int) -> Any:
        """Forward to a port of the pod. Returning True would make asyncssh connect from the worker."""
        if dest_host != "127.0.0.1":  # the node tries both loopbacks
            raise asyncssh.ChannelOpenError(asyncssh.OPEN_CONNECT_FAILED, "only 127.0.0.1 can be reached")
        return self._forward(dest_port)

    async def _forward(self, number: int) -> "_ChannelEnd":
        bridge = self._bridge
        try:
            if number not in bridge.listening:
                bridge.listening = await bridge.streams.listening_ports()
            if number not in bridge.listening:
                raise DriverError("nothing listens there")
            port = await bridge.streams.dial(number)
        except DriverError as error:
            raise asyncssh.ChannelOpenError(asyncssh.OPEN_CONNECT_FAILED, str(error)) from None
        bridge.tasks.spawn(self._join(end := _ChannelEnd(), port, number), detached=True)
        return end

    async def _join(self, end: "_ChannelEnd", port: PodPort, number: int) -> None:
        async def inward() -> None:
            while data := await end.read():
                await port.write(data)
            await end.closed.wait()
            await port.finish()

        async def outward() -> None:
            while data := await port.read():
                await end.write(data)

        with closing(port), closing(end):
            await first_to_end(inward(), outward(), self._connection.wait_closed())
        if port.failed:
            self._bridge.listening.discard(number)


class _ChannelEnd(PacedSession):
    """The server's end of a channel. It may be read before that has opened."""

    def __init__(self) -> None:
        super().__init__(_WINDOW_BYTES)
        self.closed = asyncio.Event()
        self._channel: Any = None

    async def read(self) -> bytes:
        while not self._input and not self.closed.is_set():
            self._changed.clear()
            if self._channel is not None:
                self._resume_input()
            if self._input or self._input_ended:
                break
            await self._changed.wait()
        data, self._input = bytes(self._input), bytearray()
        return data

    async def write(self, data: bytes, datatype: asyncssh.DataType = None) -> None:
        await self._writable.wait()
        with suppress(BrokenPipeError):
            self._channel.write(data, datatype)

    def close(self) -> None:
        if self._channel is not None:
            self._channel.close()

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set()
        super().connection_lost(exc)


class _Session(_ChannelEnd, asyncssh.SSHServerSession[bytes]):
    def __init__(self, bridge: SshBridge) -> None:
        super().__init__()
        self._bridge = bridge
        self._streams = bridge.streams
        self._process: PodProcess | None = None
        self._resizing: asyncio.Task[None] | None = None

    def exec_requested(self, command: str) -> bool:
        return True

    def subsystem_requested(self, subsystem: str) -> bool:
        return subsystem == "sftp"

    def session_started(self) -> None:
        self._bridge.tasks.spawn(self._run(self._channel.get_command() or _SFTP), detached=True)

    def signal_received(self, signal_name: str) -> None:
        if self._process is not None and f"SIG{signal_name}" in signal.Signals.__members__:
            self._bridge.tasks.spawn(self._streams.signal(self._process, signal_name), detached=True)

    def terminal_size_changed(self, width: int, height: int, pixwidth: int, pixheight: int) -> None:
        if self._process is not None and (self._resizing is None or self._resizing.done()):
            self._resizing = self._bridge.tasks.spawn(self._resize(self._process), detached=True)

    def _terminal(self) -> Terminal | None:
        cols, rows, *_ = self._channel.get_terminal_size()
        kind = self._channel.get_terminal_type()
        return None if kind is None else Terminal(kind, rows, cols)

    async def _run(self, script: str) -> None:
        """Run a script in the pod. If it is lost, the channel closes with no exit status."""
        terminal, connection = self._terminal(), self._channel.get_extra_info("connection")
        with suppress(DriverError), closing(self):
            with closing(await self._streams.start(script, terminal)) as process:
                self._process = process
                await first_to_end(
                    self._outward(process), self._inward(process, terminal), self.closed.wait()
                )
                if process.code is not None:
                    self._channel.write_eof()
                    self._channel.exit(process.code)
                    return
                # A node leaves such a process waiting for ever, where sshd's pipe or terminal would end it.
                abandoned = terminal is not None or (not connection.is_closed() and await _prints(process))
            if abandoned:
                await self._streams.signal(process, "HUP" if terminal else "PIPE")

    async def _outward(self, process: PodProcess) -> None:
        while chunk := await process.read():
            await self.write(chunk[1], asyncssh.EXTENDED_DATA_STDERR if chunk[0] == STDERR else None)

    async def _inward(self, process: PodProcess, terminal: Terminal | None) -> None:
        while data := await self.read():
            if self._resizing is not None:
                await asyncio.wait([self._resizing])
            await process.write(data)
        if terminal is None:
            await process.end_input()
        await self.closed.wait()

    async def _resize(self, process: PodProcess) -> None:
        """Resize with `stty` too, since the API's own resize has no response and input could overtake it."""
        done = None
        while (wanted := self._terminal()) not in (None, done):
            done = wanted
            await process.resize(wanted.rows, wanted.cols)
            with suppress(DriverError):
                await self._streams.run(
                    f"stty rows {wanted.rows:d} cols {wanted.cols:d} </proc/{process.pid}/fd/0"
                )


async def _prints(process: PodProcess) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(_ABANDONED_SECONDS):
            await process.end_input()
            return await process.read() is not None
    return False
