"""A streamed response, for downloads, listings and logs."""

from collections.abc import AsyncGenerator

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from traforetto.common.fairness.pacing import Pacer
from traforetto.common.http.requests import client_left
from traforetto.common.http.serving.connection import connection_of
from traforetto.common.tasks import first_to_end


class ClosingStreamingResponse(Response):
    """Streams a generator, and closes it when the client leaves, so that what it holds is freed at once."""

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

        try:
            await first_to_end(self._pacer.metered(stream), client_left(receive))
        finally:
            await self._chunks.aclose()
