"""Decodes files and request bodies as editors and shells save them: with a BOM, in UTF-16, or with CRLF."""

import json
from pathlib import Path

from traforetto.common.api.errors import StartupError


def decode_text(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. A legacy code page cannot be told from another, so it is refused."""
    encoding = json.detect_encoding(data)
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line, name = data.count(b"\n", 0, error.start) + 1, encoding.removesuffix("-sig").upper()
        raise ValueError(f"line {line} is not valid {name}; save it as UTF-8") from None


def read_text_file(path: Path, what: str, error_class: type[Exception] = StartupError) -> str:
    try:
        text = decode_text(path.read_bytes())
    except OSError as error:
        raise error_class(f"cannot read {what} {path}: {error.strerror}") from None
    except ValueError as error:
        raise error_class(f"{what} {path}: {error}") from None
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
