"""Takes `stdin` out of an exec's JSON body a piece at a time, so that neither is ever whole in memory.

It only follows strings and brackets. What is left is small, and the real parser checks that.
"""

import codecs
import json
import re
from collections.abc import Callable

import pybase64

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError, invalid_request
from traforetto.common.api.fields import BASE64_BLANKS

_MAX_REST_BYTES = 6 * limits.COMMAND_BYTES + limits.MIB  # an escape takes six bytes
_STDIN_BEGINS = re.compile(rb'"stdin"\s{0,100}:\s{0,100}"')
_QUOTE = re.compile(b'"')
_CARRIED_BYTES = 256
_CUT_ESCAPE = re.compile(rb"\\(u[0-9A-Fa-f]{0,3})?\Z")


class StdinSplitter:
    def __init__(self, write_stdin: Callable[[bytes], None]) -> None:
        self._write_stdin = write_stdin
        self._decoder: codecs.IncrementalDecoder | None = None
        self._carried = b""
        self._rest = bytearray()
        self._depth = self._values = 0
        self._in_string = self._in_stdin = self._stdin_seen = self._padded = False
        self._base64 = b""

    def feed(self, data: bytes, *, last: bool = False) -> None:
        text = self._carried + self._as_utf8(data, last)
        # With their escapes masked, quotes only begin and end strings.
        masked = text.replace(b"\\\\", b"__").replace(b'\\"', b"__") if b"\\" in text else text
        position = 0
        while found := (_QUOTE if self._in_stdin else _STDIN_BEGINS).search(masked, position):
            if self._in_stdin:
                self._decode(_unescaped(text[position : found.start()]), last=True)
                self._in_stdin, position = False, found.start()
            else:
                self._keep(text[position : found.end()], masked[position : found.end()])
                self._begin_stdin_if_top()
                position = found.end()
        # An escape, or the start of `stdin`, may be cut in two, so the end waits for the next piece.
        end = len(text)
        if not last:
            end = _whole_until(text, masked, max(end - _CARRIED_BYTES, position), position)
        if self._in_stdin:
            self._decode(_unescaped(text[position:end]))
        else:
            self._keep(text[position:end], masked[position:end])
        self._carried = text[end:]

    def finish(self) -> bytes:
        """Return the body in UTF-8, with an empty `stdin`."""
        self.feed(b"", last=True)
        return bytes(self._rest)

    def _as_utf8(self, data: bytes, final: bool) -> bytes:
        if self._decoder is None:
            self._decoder = codecs.getincrementaldecoder(json.detect_encoding(data))()
        try:
            return self._decoder.decode(data, final).encode()
        except UnicodeDecodeError as error:
            message = (
                f"the body is not valid JSON: it is not valid {error.encoding.upper()}; save it as UTF-8"
            )
            raise invalid_request(message) from None

    def _keep(self, text: bytes, masked: bytes) -> None:
        parts = masked.split(b'"')
        outside = b"".join(parts[self._in_string :: 2])
        opened = outside.count(b"[") + outside.count(b"{")
        self._depth += opened - outside.count(b"]") - outside.count(b"}")
        self._values += opened + outside.count(b",")
        self._in_string ^= len(parts) % 2 == 0
        self._rest += text
        if len(self._rest) > _MAX_REST_BYTES:
            message = f"command and env are over {limits.COMMAND_BYTES:,} bytes together; upload a script"
            raise ApiError("command_too_large", message)
        if self._values > limits.JSON_VALUES:
            raise ApiError(
                "body_too_large", f"the body has over {limits.JSON_VALUES:,} values; upload a script"
            )

    def _begin_stdin_if_top(self) -> None:
        if self._in_string and self._depth == 1:
            if self._stdin_seen:
                raise invalid_request("stdin: is given twice; give it once")
            self._in_stdin = self._stdin_seen = True

    def _decode(self, more: bytes, *, last: bool = False) -> None:
        text = self._base64 + more.translate(None, BASE64_BLANKS)
        text += b"=" * (-len(text) % 4 if last else 0)
        whole = len(text) - len(text) % 4
        try:
            if text and self._padded:
                raise ValueError
            self._write_stdin(pybase64.b64decode(text[:whole], validate=True))
        except ValueError:
            raise _not_base64() from None
        self._padded = self._padded or text.endswith(b"=", 0, whole)
        self._base64 = text[whole:]


def _whole_until(text: bytes, masked: bytes, end: int, start: int) -> int:
    """`end`, or just before it if it would cut an escape."""
    if cut := _CUT_ESCAPE.search(masked, max(end - 5, start), end):
        return cut.start()
    backslashes = end - start - len(text[start:end].rstrip(b"\\")) if text.endswith(b"\\", start, end) else 0
    return end - backslashes % 2


def _unescaped(piece: bytes) -> bytes:
    if b"\\" not in piece:
        return piece
    try:
        text: str = json.loads(b'"%b"' % piece)
        return text.encode("ascii")
    except ValueError:
        raise _not_base64() from None


def _not_base64() -> ApiError:
    return invalid_request("stdin: must be standard base64 text")
