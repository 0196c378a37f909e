"""A client of QMP, QEMU's control protocol, which also moves a guest's memory to and from a file."""

import asyncio
import json
import socket
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, BinaryIO

from traforetto.common.api import limits
from traforetto.worker.errors import DriverError

AWAIT_MEMORY = ("-S", "-incoming", "defer")
_UNLIMITED_BANDWIDTH = 2**40
_RESPONSE_SECONDS = 60
_POLL_SECONDS = 0.01


class QmpError(DriverError):
    """QEMU understood the command and would not carry it out."""


class Monitor:
    def __init__(self, sock: socket.socket) -> None:
        self._sock = sock
        self._unread = b""

    async def execute(self, command: str, arguments: Mapping[str, Any] | None = None, *files: int) -> Any:
        request = json.dumps({"execute": command, "arguments": arguments or {}}).encode()
        try:
            async with asyncio.timeout(_RESPONSE_SECONDS):
                if files:
                    socket.send_fds(self._sock, [request], files)
                else:
                    await asyncio.get_running_loop().sock_sendall(self._sock, request)
                while True:
                    match json.loads(await self._line()):
                        case {"return": response}:
                            return response
                        case {"error": {"desc": reason}}:
                            raise QmpError(f"QEMU refused {command}: {str(reason)[:300]}")
        except TimeoutError:
            raise DriverError(f"QEMU did not answer {command} in {_RESPONSE_SECONDS} s") from None
        except (ConnectionError, ValueError):
            raise DriverError(f"QEMU ended before it answered {command}") from None

    async def try_execute(self, command: str, arguments: Mapping[str, Any] | None = None) -> None:
        with suppress(QmpError):
            await self.execute(command, arguments)

    async def poll(self, query: str, settled: Callable[[Any], bool]) -> Any:
        """Repeat a query until its response is `settled`. The caller sets the deadline."""
        while not settled(response := await self.execute(query)):
            await asyncio.sleep(_POLL_SECONDS)
        return response

    async def write_memory(self, file: BinaryIO) -> str | None:
        """Write a stopped guest's memory and devices, and return the reason if that fails."""
        await self.execute("getfd", {"fdname": "memory"}, file.fileno())
        await self.execute("migrate-set-parameters", {"max-bandwidth": _UNLIMITED_BANDWIDTH})
        await self.execute("migrate", {"uri": "fd:memory"})
        outcome = await self.poll("query-migrate", _has_ended)
        return None if outcome["status"] == "completed" else outcome.get("error-desc", outcome["status"])

    async def load_memory(self, file: BinaryIO) -> None:
        """Load memory, from the file's position on, into a QEMU that was started with `AWAIT_MEMORY`."""
        await self.execute("getfd", {"fdname": "memory"}, file.fileno())
        await self.execute("migrate-incoming", {"uri": "fd:memory"})
        await self.poll("query-status", lambda response: response["status"] != "inmigrate")

    async def cancel_writing(self) -> None:
        await self.execute("migrate_cancel")
        await self.poll("query-migrate", _has_ended)

    async def _line(self) -> bytes:
        while b"\n" not in self._unread:
            more = await asyncio.get_running_loop().sock_recv(self._sock, 64 * limits.KIB)
            if not more or len(self._unread) > limits.MIB:
                raise ConnectionError
            self._unread += more
        line, _, self._unread = self._unread.partition(b"\n")
        return line


def _has_ended(migration: dict[str, Any]) -> bool:
    return migration.get("status", "none") in ("none", "completed", "failed", "cancelled")
