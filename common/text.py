"""Text as people's editors and shells save it."""

import codecs
from pathlib import Path

from traforetto.common.api.errors import StartupError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. A legacy code page cannot be told from another, so it is refused."""
    encoding = encoding_of(data)
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        raise ValueError(not_text(data.count(b"\n", 0, error.start) + 1, encoding)) from None


def not_text(line: int, encoding: str) -> str:
    return f"line {line} is not valid {encoding.removesuffix('-sig').upper()}; save it as UTF-8"


def read_text_file(path: Path, what: str) -> str:
    try:
        text = decode_text(path.read_bytes())
    except OSError as error:
        raise StartupError(f"cannot read {what} {path}: {error.strerror}") from None
    except ValueError as error:
        raise StartupError(f"{what} {path}: {error}") from None
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, the zero bytes around a leading ASCII character give the width away.
    zeros = tuple(byte == 0 for byte in data[:4])
    if zeros == (False, True, True, True):
        return "utf-32-le"
    if zeros == (True, True, True, False):
        return "utf-32-be"
    if zeros[:2] == (False, True):
        return "utf-16-le"
    return "utf-16-be" if zeros[:2] == (True, False) else "utf-8"
