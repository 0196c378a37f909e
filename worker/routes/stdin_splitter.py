"""Takes `stdin` out of an exec's JSON body a piece at a time, so that neither is ever whole in memory.

It only follows strings and brackets. What is left is small, and the real parser judges that.
"""

import codecs
import json
import re
from collections.abc import Callable

import pybase64

from traforetto.common import limits
from traforetto.common.errors import ApiError, invalid_request
from traforetto.common.models import BASE64_BLANKS
from traforetto.common.text import encoding_of, not_text

_MOST_REST_BYTES = 6 * limits.COMMAND_BYTES + limits.MIB  # an escape takes six bytes
_JSON_BLANKS = b" \t\r\n"
_CUT_ESCAPE = re.compile(rb"\\(u[0-9A-Fa-f]{0,3})?\Z")


class StdinSplitter:
    def __init__(self, write_stdin: Callable[[bytes], None]) -> None:
        self._write_stdin = write_stdin
        self._decoder: codecs.IncrementalDecoder | None = None
        self._encoding = ""
        self._lines = 1
        self._carried = b""
        self._rest = bytearray()
        self._depth = self._values = 0
        self._in_string = self._in_stdin = self._stdin_seen = self._padded = False
        self._base64 = b""

    def feed(self, data: bytes) -> None:
        text = self._carried + self._as_utf8(data)
        # With their escapes masked, quotes only begin and end strings.
        masked = text.replace(b"\\\\", b"__").replace(b'\\"', b"__")
        cut = _CUT_ESCAPE.search(masked, max(len(masked) - 5, 0))
        end = cut.start() if cut else len(masked)
        self._carried, position = text[end:], 0
        for number, part in enumerate(masked[:end].split(b'"')):
            if number:
                self._quote()
            self._piece(text[position : position + len(part)])
            position += len(part) + 1
        if len(self._rest) > _MOST_REST_BYTES:
            message = f"command and env are over {limits.COMMAND_BYTES:,} bytes together; upload a script"
            raise ApiError("command_too_large", message)
        if self._values > limits.JSON_VALUES:
            raise ApiError(
                "body_too_large", f"the body has over {limits.JSON_VALUES:,} values; upload a script"
            )

    def finish(self) -> bytes:
        """The body in UTF-8, with an empty `stdin`."""
        self._as_utf8(b"", final=True)
        return bytes(self._rest + self._carried)

    def _as_utf8(self, data: bytes, final: bool = False) -> bytes:
        if self._decoder is None:
            self._encoding = encoding_of(data)
            self._decoder = codecs.getincrementaldecoder(self._encoding)()
        try:
            text = self._decoder.decode(data, final)
        except UnicodeDecodeError as error:
            line = self._lines + data.count(b"\n", 0, error.start)
            raise invalid_request(f"the body is not valid JSON: {not_text(line, self._encoding)}") from None
        self._lines += text.count("\n")
        return text.encode()

    def _quote(self) -> None:
        if self._in_stdin:
            self._decode(b"=" * (-len(self._base64) % 4))
            self._in_stdin = False
        elif not self._in_string and self._depth == 1 and self._rest.endswith(b'"stdin":'):
            if self._stdin_seen:
                raise invalid_request("stdin: is given twice; give it once")
            self._in_stdin = self._stdin_seen = True
        self._in_string = not self._in_string
        self._values += self._in_string and self._rest.endswith(b'"')  # with no comma, which is not JSON
        self._rest += b'"'

    def _piece(self, piece: bytes) -> None:
        if self._in_stdin:
            self._decode(_unescaped(piece).translate(None, BASE64_BLANKS))
        elif self._in_string:
            self._rest += piece
        elif piece:
            opened = piece.count(b"[") + piece.count(b"{")
            self._depth += opened - piece.count(b"]") - piece.count(b"}")
            self._values += opened + piece.count(b",")
            self._between_strings(piece)

    def _between_strings(self, piece: bytes) -> None:
        """Blanks go where they cannot matter, which is beside a quote or a colon."""
        if self._rest.endswith((b'"', b":")):
            piece = piece.lstrip(_JSON_BLANKS)
        trimmed = piece.rstrip(_JSON_BLANKS)
        keeps_apart = (
            trimmed != piece and not trimmed.endswith(b":") and (trimmed or not self._rest.endswith(b" "))
        )
        self._rest += trimmed + b" " if keeps_apart else trimmed

    def _decode(self, more: bytes) -> None:
        text = self._base64 + more
        whole = len(text) - len(text) % 4
        try:
            if text and self._padded:
                raise ValueError
            self._write_stdin(pybase64.b64decode(text[:whole], validate=True))
        except ValueError:
            raise _not_base64() from None
        self._padded = self._padded or text.endswith(b"=", 0, whole)
        self._base64 = text[whole:]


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
