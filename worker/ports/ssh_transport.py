"""A WebSocket or a WireGuard stream as the transport of an SSH connection."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable

from traforetto.common.api.limits import KIB
from traforetto.common.fairness.pacing import Pacer

_MESSAGE_BYTES = 256 * KIB
_PARSE_BYTES = 32 * KIB  # at a time, since a flood of tiny packets must not hold the event loop


class SshTransport(asyncio.Transport):
    """Queues what asyncssh writes, which is all that the client's window allows. So writers await `drained` first."""

    def __init__(
        self, messages: AsyncIterator[bytes], send: Callable[[bytes], Awaitable[None]], pacer: Pacer
    ) -> None:
        super().__init__()
        self._pacer = pacer
        self._messages = messages
        self._send = send
        self._backlog = bytearray()
        self._closed = False
        self._changed = asyncio.Event()
        self._writable = asyncio.Event()
        self._writable.set()

    async def drained(self) -> None:
        await self._writable.wait()

    async def receive_into(self, protocol: asyncio.Protocol) -> None:
        async for message in self._messages:
            if not message:
                return
            for start in range(0, len(message), _PARSE_BYTES):
                protocol.data_received(message[start : start + _PARSE_BYTES])
                await self._pacer.next_step()
                await self.drained()
            del message  # it may be large, and the next may be long in coming

    async def send_all(self) -> None:
        """Send what is queued, until asyncssh has closed the connection."""
        while self._backlog or not self._closed:
            if self._backlog:
                message = bytes(self._backlog[:_MESSAGE_BYTES])
                del self._backlog[:_MESSAGE_BYTES]
                await self._send(message)
            else:
                self._writable.set()
                self._changed.clear()
                await self._changed.wait()

    def write(self, data: bytes | bytearray | memoryview) -> None:
        self._backlog += data
        self._changed.set()
        if len(self._backlog) > _MESSAGE_BYTES:
            self._writable.clear()

    def get_write_buffer_size(self) -> int:
        return len(self._backlog)

    def abort(self) -> None:
        self._closed = True
        self._changed.set()
