"""`AsyncPipe`: a command whose input and output share one WebSocket."""

import json
from contextlib import AsyncExitStack, suppress
from urllib.parse import urlencode

from pybase64 import b64encode
from pydantic_core import from_json
from typing_extensions import Self

from traforetto import errors
from traforetto.client.execs import AsyncExec, Command, words_of
from traforetto.client.results import Output, Result
from traforetto.client.sandbox import AsyncSandbox
from traforetto.client.transport.runtime import WebSocket
from traforetto.common.api import limits

_FRAME_BYTES = 48 * limits.KIB


class AsyncPipe:
    """A command for many small exchanges. Unlike an exec, it is killed when its connection is lost."""

    def __init__(self, socket: WebSocket, closing: AsyncExitStack, frames: AsyncExec) -> None:
        self._socket = socket
        self._closing = closing
        self._frames = frames

    @classmethod
    async def open(cls, sandbox: AsyncSandbox, command: Command) -> Self:
        from websockets import WebSocketException

        words, closing = words_of(command), AsyncExitStack()
        if isinstance(words, list) and len(words) == 1:  # alone in a query, it would be a line for the shell
            words = ["/bin/sh", "-c", 'exec "$0"', *words]
        query = urlencode({"interactive": "true", "command": words}, True, errors="surrogateescape")
        try:
            socket = await closing.enter_async_context(
                await sandbox._transport.websocket(f"/exec/ws?{query}")
            )
        except (OSError, WebSocketException) as failure:
            await sandbox.refresh()  # which names the cause, if that is the sandbox or the token
            raise errors.UnavailableError(f"cannot start the command: {failure}") from None
        return cls(socket, closing, AsyncExec(sandbox._transport, "pipe"))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *failure: object) -> None:
        await self.close()

    @property
    def is_open(self) -> bool:
        return self._socket.is_open()

    @property
    def ending(self) -> Result | None:
        """How it ended, once `read` has given None."""
        return self._frames.ending

    async def write(self, data: bytes) -> None:
        """Send input. It is dropped if the command has ended, and `read` then tells how."""
        from websockets import ConnectionClosed

        with suppress(ConnectionClosed):
            for start in range(0, len(data), _FRAME_BYTES):
                piece = b64encode(data[start : start + _FRAME_BYTES]).decode()
                await self._socket.send(json.dumps({"type": "stdin", "data": piece}))

    async def read(self) -> Output | None:
        """Return the next piece of its output, or None after the last."""
        from websockets import ConnectionClosed

        while self.ending is None:
            try:
                frame = from_json(await self._socket.receive(limits.MAX_TTL_SECONDS))
            except ConnectionClosed:
                raise errors.UnavailableError("the connection to the command was lost") from None
            if (output := self._frames._take({"watermark": 0} | frame)) is not None:
                return output
        return None

    async def close(self) -> None:
        await self._closing.aclose()
