"""Runs processes in one pod and connects to its ports, over the WebSockets of the exec and port-forward APIs."""

import asyncio
import json
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from shlex import quote
from typing import TYPE_CHECKING, NamedTuple

from websockets import ConnectionClosed
from websockets.asyncio.client import ClientConnection

from traforetto.common.api.limits import KIB
from traforetto.worker.drivers.base import ResourceUsage
from traforetto.worker.drivers.kubernetes.manifests import CONTAINER, WRITABLE
from traforetto.worker.errors import DriverError

if TYPE_CHECKING:
    from traforetto.worker.drivers.kubernetes.api import KubernetesApi

STDIN, STDOUT, STDERR, _STATUS, _RESIZE, _CLOSE = 0, 1, 2, 3, 4, 255
_PORT_DATA = 0
_EXEC_PROTOCOL = "v5.channel.k8s.io"  # the first that can end a process's input; Kubernetes 1.30 has it
_PORT_PROTOCOL = "v4.channel.k8s.io"
_START_SECONDS = 30
_HOLD_SECONDS = 0.25
_STAY_SECONDS = 5
_CODE_DIGITS = 3
_KEPT_BYTES = 64 * 1024
# An exec's arguments are in its URL, and so in the cluster's audit log. The script comes as a line of input.
_READ_SCRIPT = "tf_nl='\n'; IFS= read -r tf_line && eval \"$tf_line\""
_LISTENERS = """for table in /proc/net/tcp /proc/net/tcp6; do
    [ ! -r $table ] || while read -r _ at _ state _; do [ "$state" != 0A ] || echo "${at#*:}"; done <$table
done"""
_USAGE = f"""cd /sys/fs/cgroup
show() {{ [ ! -r "$2" ] || {{ read -r first second <"$2"; echo "$1 ${{second:-$first}}"; }}; }}
show microseconds cpu.stat; show nanoseconds cpuacct/cpuacct.usage
show memory memory.current; show memory memory/memory.usage_in_bytes
du -skx {" ".join(WRITABLE.values())} 2>/dev/null | while read -r kib _; do echo "disk $kib"; done"""


class Terminal(NamedTuple):
    kind: str
    rows: int
    cols: int


def new_mark() -> bytes:
    return b"\xfd" + os.urandom(12).hex().encode()


def marking_line(script: str, mark: bytes) -> str:
    """Wrap a script so that it leads a session, prints its pid first, and ends with the mark. `tf_nl` is a newline."""
    word = "'" + f"echo $$\n{script}".replace("'", "'\\''").replace("\n", "'\"$tf_nl\"'") + "'"
    say = f"printf '\\375{mark[1:].decode()}%0{_CODE_DIGITS}d' $tf_code"
    return (
        f'set -- /bin/sh -c {word}; command -v setsid >/dev/null || exec "$@"; '
        '{ (exec setsid "$@" 2>&3 3>&-); tf_code=$?; } 3>&2 2>/dev/null; '
        f"{say}; {say} >&2; exec >/dev/null 2>&1; cat; exec sleep {_STAY_SECONDS}\n"
    )


class DelimitedStream:
    """Passes on one output stream of a script, up to the mark that says where it ends, and with what exit code.

    The exec API gives a status only once background children have closed the output too, and a node may drop the
    last output of a process that has exited. So a parent marks the end in each stream, and stays a while.
    """

    def __init__(self, mark: bytes) -> None:
        self.ended = False
        self.code: int | None = None  # stays None if part of the mark was taken for output
        self._mark = mark
        self._held = b""  # may be the start of the mark
        self._passed = 0  # of that

    @property
    def holds_back(self) -> bool:
        return not self.ended and self._passed < len(self._held) < len(self._mark)

    def take(self, data: bytes) -> bytes:
        if self.ended:
            return b""
        held, mark = self._held + data, self._mark
        if (start := held.find(mark)) < 0:
            start = held.rfind(mark[:1], -len(mark))
            start = start if start >= 0 and mark.startswith(held[start:]) else len(held)
        output = held[self._passed : start]
        self._held, self._passed = held[start:], max(self._passed - start, 0)
        if len(digits := self._held[len(mark) :][:_CODE_DIGITS]) == _CODE_DIGITS:
            self.ended = True
            self.code = int(digits) & 255 if digits.isdigit() and not self._passed else None
        return output

    def release(self) -> bytes:
        """Give up the bytes held back. Binary output can end as the mark begins, and its reader may be waiting."""
        output, self._passed = self._held[self._passed :], len(self._held)
        return output


class PodProcess:
    def __init__(self, socket: ClientConnection, mark: bytes) -> None:
        self._streams = {STDOUT: DelimitedStream(mark), STDERR: DelimitedStream(mark)}
        self.pid = 0  # it leads a session
        self.code: int | None = None  # None if it was lost
        self.error = ""
        self._socket = socket
        self._unread: list[tuple[int, bytes]] = []

    async def read_pid(self) -> None:
        received = {STDOUT: b"", STDERR: b""}
        while b"\n" not in received[STDOUT]:
            chunk = await self.read() if sum(map(len, received.values())) <= _KEPT_BYTES else None
            if chunk is None:
                cause = self.error or received[STDERR][-300:].decode(errors="replace")
                raise DriverError(f"the pod's shell did not start: {cause or 'the connection was lost'}")
            received[chunk[0]] += chunk[1]
        line, _, rest = received[STDOUT].partition(b"\n")
        if not (len(line) < 10 and line.strip().isdigit() and int(line) > 1):
            raise DriverError("the pod's shell gave an answer that makes no sense")
        # The streams travel apart, so the script's errors can overtake this line.
        self._unread = [one for one in ((STDOUT, rest), (STDERR, received[STDERR])) if one[1]]
        self.pid = int(line)

    async def read(self) -> tuple[int, bytes] | None:
        if self._unread:
            return self._unread.pop(0)
        with suppress(ConnectionClosed):
            while self.code is None and not all(stream.ended for stream in self._streams.values()):
                holding = next((number for number, stream in self._streams.items() if stream.holds_back), 0)
                try:
                    async with asyncio.timeout(_HOLD_SECONDS if holding else None):
                        message = await self._socket.recv(decode=False)
                except TimeoutError:
                    return holding, self._streams[holding].release()
                if len(message) < 2:
                    continue
                if message[0] == _STATUS:
                    self._take_status(message[1:])
                elif message[0] in self._streams and (output := self._streams[message[0]].take(message[1:])):
                    return message[0], output
        for number, stream in self._streams.items():
            if stream.holds_back:
                return number, stream.release()
        if all(stream.code is not None for stream in self._streams.values()):
            self.code = self._streams[STDOUT].code
        return None

    async def write(self, data: bytes) -> None:
        await _send(self._socket, STDIN, data)

    async def end_input(self) -> None:
        await _send(self._socket, _CLOSE, bytes([STDIN]))

    async def resize(self, rows: int, cols: int) -> None:
        size = {"Width": min(cols, 0xFFFF), "Height": min(rows, 0xFFFF)}
        await _send(self._socket, _RESIZE, json.dumps(size).encode())

    def close(self) -> None:
        """Drop the connection. The process goes on, with its input ended."""
        self._socket.transport.abort()

    def _take_status(self, text: bytes) -> None:
        with suppress(ValueError, LookupError, TypeError):
            status = json.loads(text)
            self.error = str(status.get("message", ""))[:300]
            if any(stream.ended for stream in self._streams.values()):
                return  # it is the parent's
            if status["status"] == "Success":
                self.code = 0
            elif status["reason"] == "NonZeroExitCode":
                self.code = int(status["details"]["causes"][0]["message"]) & 255


class PodPort:
    """A connection to a port of a pod. It cannot be closed in one direction only."""

    def __init__(self, socket: ClientConnection) -> None:
        self.failed = False
        self._socket = socket
        self._greeted: set[int] = set()

    async def read(self) -> bytes:
        with suppress(ConnectionClosed):
            while not self.failed:
                if not (message := await self._socket.recv(decode=False)):
                    continue
                # Each channel begins with the port's number.
                data = message[1:] if message[0] in self._greeted else message[3:]
                self._greeted.add(message[0])
                if data and message[0] == _PORT_DATA:
                    return data
                self.failed = bool(data)
        return b""

    async def write(self, data: bytes) -> None:
        await _send(self._socket, _PORT_DATA, data)

    async def finish(self) -> None:
        await self._socket.close()

    def close(self) -> None:
        self._socket.transport.abort()


class PodStreams:
    def __init__(self, api: "KubernetesApi", pod: str) -> None:
        self._api = api
        self._pod = pod

    async def start(self, script: str, terminal: Terminal | None = None) -> PodProcess:
        if terminal is None:
            return await self._start(_READ_SCRIPT, script)
        # A terminal would echo the script, and cut it at 4,096 bytes.
        file = f"/tmp/.traforetto-script-{os.urandom(8).hex()}"
        size = f"stty rows {terminal.rows:d} cols {terminal.cols:d}; stty iutf8"
        staged = (
            f"{{ rm {file}; {size}; }} 2>/dev/null; export TERM={quote(terminal.kind)}; echo $$\n{script}"
        )
        await self.run(f"umask 77; printf %s {quote(staged)} >{file}")
        process = await self._start(f". {file}", None)
        await process.resize(terminal.rows, terminal.cols)
        return process

    async def run(self, script: str) -> bytes:
        """Run a short script and return its output. Raises if it fails."""
        output = {STDOUT: b"", STDERR: b""}
        async with deadline(_START_SECONDS):
            with closing(await self.start(script)) as process:
                await process.end_input()
                while chunk := await process.read():
                    output[chunk[0]] = (output[chunk[0]] + chunk[1])[-_KEPT_BYTES:]
        if process.code != 0:
            cause = output[STDERR][-300:].decode(errors="replace").strip() or process.error
            raise DriverError(cause or "the connection to the pod was lost")
        return output[STDOUT]

    async def signal(self, process: PodProcess, name: str) -> None:
        with suppress(DriverError):
            await self.run(f"kill -{name} -{process.pid}")

    async def listening_ports(self) -> set[int]:
        """The pod's open TCP ports. The port-forward API never says whether it has connected."""
        found = set()
        for line in (await self.run(_LISTENERS)).split():
            with suppress(ValueError):
                found.add(int(line[:4], 16))
        return found

    async def usage(self) -> ResourceUsage:
        """Measure the pod's CPU, memory and disk use, with a script that reads its cgroup from inside."""
        sums: dict[bytes, int] = {}
        with suppress(DriverError):
            for line in (await self.run(_USAGE)).splitlines()[:16]:
                with suppress(ValueError):
                    name, value = line.split()
                    sums[name] = sums.get(name, 0) + int(value[:18])
        nanoseconds = sums.get(b"nanoseconds") or 1000 * sums.get(b"microseconds", 0)
        return ResourceUsage(
            nanoseconds / 1e9 or None, sums.get(b"memory"), KIB * sums.get(b"disk", 0) or None
        )

    async def dial(self, port: int) -> PodPort:
        return PodPort(await self._api.stream(self._pod, "portforward", {"ports": port}, _PORT_PROTOCOL))

    async def _start(self, command: str, script: str | None) -> PodProcess:
        """Start a shell command that reads `script` from its input, or with no `script` one on a terminal."""
        mark = new_mark()
        query = {"container": CONTAINER, "command": ["/bin/sh", "-c", command], "stdin": 1, "stdout": 1}
        query |= {"tty": 1} if script is None else {"stderr": 1}
        process = PodProcess(await self._api.stream(self._pod, "exec", query, _EXEC_PROTOCOL), mark)
        try:
            async with deadline(_START_SECONDS):
                await process.write(b"" if script is None else marking_line(script, mark).encode())
                await process.read_pid()
        except BaseException:
            process.close()
            raise
        return process


async def _send(socket: ClientConnection, channel: int, data: bytes) -> None:
    with suppress(ConnectionClosed):  # the reader finds out
        if data:
            await socket.send(bytes([channel]) + data)


@asynccontextmanager
async def deadline(seconds: float, failure: str = "the pod did not answer") -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError:
        raise DriverError(f"{failure} in {seconds} s") from None
