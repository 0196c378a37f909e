"""Answers that are sent as they are made."""

import asyncio
from collections.abc import AsyncGenerator

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from traforetto.common.fairness.pacing import Pacer
from traforetto.common.http.requests import client_left
from traforetto.common.http.serving.connection import connection_of


class ClosingStreamingResponse(Response):
    """Closes its generator when the client leaves, so that whatever that holds is let go at once."""

    def __init__(self, chunks: AsyncGenerator[bytes, None], headers: dict[str, str], pacer: Pacer) -> None:
        self._pacer = pacer
        self._chunks = chunks
        self.raw_headers = [(name.encode(), value.encode()) for name, value in headers.items()]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def stream() -> None:
            # Nothing is sent before the first chunk, so a failure up to there is still a proper error.
            first = await anext(self._chunks, b"")
            await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
            await send({"type": "http.response.body", "body": first, "more_body": True})
            async for chunk in self._chunks:
                await send({"type": "http.response.body", "body": chunk, "more_body": True})
                await connection_of(scope).drained()
            await send({"type": "http.response.body"})

        sending = asyncio.create_task(self._pacer.metered(stream))
        leaving = asyncio.create_task(client_left(receive))
        try:
            await asyncio.wait([sending, leaving], return_when=asyncio.FIRST_COMPLETED)
            if sending.done():
                sending.result()
        finally:
            sending.cancel()
            leaving.cancel()
            await asyncio.wait([sending])
            await self._chunks.aclose()
