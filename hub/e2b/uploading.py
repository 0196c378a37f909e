"""Streams the body of an upload from E2B's SDKs: plain, gzipped, or as the parts of a form."""

import zlib
from collections import deque
from collections.abc import AsyncIterator

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from starlette.requests import Request

from traforetto.common.api import limits
from traforetto.common.http.requests import body_chunks
from traforetto.hub.e2b.errors import E2bError
from traforetto.hub.e2b.web import call_of

_STEP_BYTES = 256 * limits.KIB


async def content_of(request: Request) -> AsyncIterator[bytes]:
    encoding = request.headers.get("content-encoding", "identity").lower()
    if encoding not in ("identity", "gzip"):
        raise E2bError(400, "Content-Encoding: only gzip is taken")
    unpacker, begun = zlib.decompressobj(31), False
    async for chunk in body_chunks(request):
        if encoding == "identity":
            yield chunk
            continue
        begun = True
        while True:
            if unpacker.eof:
                unpacker = zlib.decompressobj(31)
            try:
                data = unpacker.decompress(chunk, _STEP_BYTES)
            except zlib.error as error:
                raise E2bError(400, f"the body is not gzip: {error}") from None
            chunk = unpacker.unconsumed_tail or unpacker.unused_data
            if data:
                yield data
            await call_of(request).budget.pacer.next_step()
            if not chunk and (unpacker.eof or len(data) < _STEP_BYTES):
                break
    if begun and not unpacker.eof:
        raise E2bError(400, "the gzipped body was cut short")


class Form:
    def __init__(self, content: AsyncIterator[bytes], content_type: str) -> None:
        if not (boundary := parse_options_header(content_type)[1].get(b"boundary")):
            raise E2bError(400, "Content-Type: a form needs a boundary")
        self._content = content
        # A part is its options, its data, and None.
        self._events: deque[dict[bytes, bytes] | bytes | None] = deque()
        self._head = bytearray()
        self._ended = False
        self._parser = MultipartParser(
            boundary,
            {
                "on_header_field": self._add_to_head,
                "on_header_value": self._add_to_head,
                "on_header_end": lambda: self._head.extend(b"\n"),
                "on_headers_finished": self._begin_part,
                "on_part_data": lambda data, start, end: self._events.append(bytes(data[start:end])),
                "on_part_end": lambda: self._events.append(None),
                "on_end": lambda: setattr(self, "_ended", True),
            },
        )

    async def files(self) -> AsyncIterator[tuple[str, AsyncIterator[bytes]]]:
        """Yield each file's name and content. The content must be read before the next file is asked for."""
        while self._events or not self._ended:
            event = await self._next()
            if isinstance(event, dict) and event.get(b"name") == b"file":
                name = event.get(b"filename", b"").decode(errors="replace")
                # Browsers and httpx write these so.
                yield name.replace("%22", '"').replace("%0A", "\n").replace("%0D", "\r"), self._data()

    async def _data(self) -> AsyncIterator[bytes]:
        while isinstance(event := await self._next(), bytes):
            yield event

    async def _next(self) -> dict[bytes, bytes] | bytes | None:
        while not self._events and not self._ended:
            if (chunk := await anext(self._content, None)) is None:
                raise E2bError(400, "the form was cut short")
            try:
                self._parser.write(chunk)
            except FormParserError as error:
                raise E2bError(400, f"the form makes no sense: {error}") from None
        return self._events.popleft() if self._events else None

    def _add_to_head(self, data: bytes, start: int, end: int) -> None:
        self._head += data[start:end]
        if len(self._head) > limits.REQUEST_HEAD_BYTES:
            raise E2bError(400, "a part's headers are too large")

    def _begin_part(self) -> None:
        name = b"content-disposition"
        head = bytes(self._head).split(b"\n")
        lines = [line[len(name) :] for line in head if line.lower().startswith(name)]
        self._events.append(parse_options_header(lines[0])[1] if lines else {})
        self._head.clear()
