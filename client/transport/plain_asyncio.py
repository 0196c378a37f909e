"""Small requests on asyncio's streams. They fail as httpx's do."""

import asyncio
import time
from collections.abc import AsyncIterator

from traforetto.client.transport.errors import from_socket
from traforetto.client.transport.http1 import READ_BYTES, Origin, ResponseParser
from traforetto.client.transport.runtime import Request, Response
from traforetto.client.transport.tls_and_proxy import KEEP_ALIVE_SECONDS


class PlainStream:
    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        self._ends: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        self._good_until = 0.0

    @property
    def reusable(self) -> bool:
        return self._good_until > time.monotonic()

    async def send(self, request: Request) -> Response:
        encoded, answer = self._origin.encode(request), ResponseParser()
        reader, writer = await self._connected(request.timeouts["connect"])
        self._good_until = 0
        request.delivery.possible = True
        writer.write(encoded)
        while not answer.status:
            await _read(reader, answer, request.timeouts["read"])
        return Response(answer.status, answer.headers, self._chunks(reader, answer, request.timeouts["read"]))

    async def aclose(self) -> None:
        if self._ends is not None:
            self._ends[1].transport.abort()
            self._ends = None

    async def _connected(self, seconds: float) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        if self._ends is None or not self.reusable or self._ends[0].at_eof() or self._ends[1].is_closing():
            await self.aclose()
            _, host, port, trust = self._origin
            with from_socket(unsent=True):
                async with asyncio.timeout(seconds):
                    self._ends = await asyncio.open_connection(host, port, ssl=trust, limit=READ_BYTES)
        return self._ends

    async def _chunks(
        self, reader: asyncio.StreamReader, answer: ResponseParser, seconds: float
    ) -> AsyncIterator[bytes]:
        while answer.body or not answer.whole:
            if answer.body:
                yield answer.take_body()
            else:
                await _read(reader, answer, seconds)
        if answer.keeps_alive:
            self._good_until = time.monotonic() + KEEP_ALIVE_SECONDS


async def _read(reader: asyncio.StreamReader, answer: ResponseParser, seconds: float) -> None:
    with from_socket():
        async with asyncio.timeout(seconds):
            data = await reader.read(READ_BYTES)
    answer.feed(data)
