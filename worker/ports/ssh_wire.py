"""A WebSocket as the transport of an SSH connection."""

import asyncio

from starlette.websockets import WebSocket

from traforetto.common.limits import KIB
from traforetto.worker.ports.sockets import binary_messages

_MESSAGE_BYTES = 256 * KIB


class Wire(asyncio.Transport):
    """asyncssh writes as much as the client's window allows, so whatever feeds it waits for `room` first."""

    def __init__(self, websocket: WebSocket) -> None:
        super().__init__()
        self._websocket = websocket
        self._backlog = bytearray()
        self._closed = False
        self._changed = asyncio.Event()
        self._has_room = asyncio.Event()
        self._has_room.set()

    async def room(self) -> None:
        await self._has_room.wait()

    async def receive_into(self, protocol: asyncio.Protocol) -> None:
        async for message in binary_messages(self._websocket):
            if not message:
                return
            protocol.data_received(message)
            await self.room()

    async def send_all(self) -> None:
        """Ends when asyncssh has closed the connection."""
        while self._backlog or not self._closed:
            if self._backlog:
                message = bytes(self._backlog[:_MESSAGE_BYTES])
                del self._backlog[:_MESSAGE_BYTES]
                await self._websocket.send_bytes(message)
            else:
                self._has_room.set()
                self._changed.clear()
                await self._changed.wait()

    def write(self, data: bytes | bytearray | memoryview) -> None:
        self._backlog += data
        self._changed.set()
        if len(self._backlog) > _MESSAGE_BYTES:
            self._has_room.clear()

    def abort(self) -> None:
        self._closed = True
        self._changed.set()
