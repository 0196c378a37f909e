"""QMP, QEMU's control protocol, with the passing of open files."""

import asyncio
import json
import socket
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from traforetto.common.api import limits
from traforetto.worker.errors import DriverError
from traforetto.worker.host.unix_sockets import connect_to

_ANSWER_SECONDS = 60


class QmpError(DriverError):
    """QEMU understood the command and would not carry it out."""


class Monitor:
    def __init__(self, sock: socket.socket) -> None:
        self._sock = sock
        self._unread = b""

    async def ask(self, command: str, arguments: Mapping[str, Any] | None = None, *files: int) -> Any:
        request = json.dumps({"execute": command, "arguments": arguments or {}}).encode()
        try:
            async with asyncio.timeout(_ANSWER_SECONDS):
                if files:
                    socket.send_fds(self._sock, [request], files)
                else:
                    await asyncio.get_running_loop().sock_sendall(self._sock, request)
                while True:
                    match json.loads(await self._line()):
                        case {"return": answer}:
                            return answer
                        case {"error": {"desc": reason}}:
                            raise QmpError(f"QEMU refused {command}: {str(reason)[:300]}")
        except TimeoutError:
            raise DriverError(f"QEMU did not answer {command} in {_ANSWER_SECONDS} s") from None
        except (ConnectionError, ValueError):
            raise DriverError(f"QEMU ended before it answered {command}") from None

    async def try_to(self, command: str, arguments: Mapping[str, Any] | None = None) -> None:
        with suppress(QmpError):
            await self.ask(command, arguments)

    async def poll(self, query: str, settled: Callable[[Any], bool]) -> Any:
        """The caller sets the deadline."""
        pause = 0.005
        while not settled(answer := await self.ask(query)):
            await asyncio.sleep(pause)
            pause = min(pause * 1.2, 0.05)
        return answer

    async def _line(self) -> bytes:
        while b"\n" not in self._unread:
            more = await asyncio.get_running_loop().sock_recv(self._sock, 64 * limits.KIB)
            if not more or len(self._unread) > limits.MIB:
                raise ConnectionError
            self._unread += more
        line, _, self._unread = self._unread.partition(b"\n")
        return line


@asynccontextmanager
async def open_monitor(path: Path) -> AsyncIterator[Monitor]:
    """QEMU serves one at a time."""
    with await connect_to(path) as sock:
        monitor = Monitor(sock)
        await monitor.ask("qmp_capabilities")
        yield monitor
