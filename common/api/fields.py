"""The types of the fields in API requests, such as `Env` and `Command`, each with its own error message."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any

import pybase64
from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, WithJsonSchema, WrapValidator

from traforetto.common.api import limits

BASE64_BLANKS = b" \t\n\r\v\f"
SIGNALS = ("HUP", "INT", "QUIT", "ABRT", "KILL", "USR1", "USR2", "ALRM", "TERM", "CONT", "STOP", "WINCH")


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def _without_nul(text: str) -> str:
    if "\0" in text:
        raise ValueError("must not contain a NUL character")
    return text


class Matching:
    """Marks a string that must fit `pattern`. The error gives `advice`, and not the pattern."""

    def __init__(self, pattern: str, advice: str) -> None:
        self._pattern = re.compile(pattern)
        self._advice = advice

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return AfterValidator(self._check).__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> Any:
        return handler(schema) | {"pattern": f"^(?:{self._pattern.pattern})$"}

    def _check(self, text: str) -> str:
        if not self._pattern.fullmatch(text):
            raise ValueError(self._advice)
        return text


def _scalar_as_text(value: Any) -> Any:
    if isinstance(value, bool):
        return "true" if value else "false"
    return str(value) if isinstance(value, int) else value


def decode_base64(text: Any) -> bytes:
    """Decode standard base64, also as `base64` wraps it into lines or with its padding left off."""
    if isinstance(text, str):
        with suppress(ValueError):
            compact = text.encode("ascii").translate(None, BASE64_BLANKS)
            return pybase64.b64decode(compact + b"=" * (-len(compact) % 4), validate=True)
    raise ValueError("must be standard base64 text")


def at_most(count: int) -> BeforeValidator:
    """Limit a list's or a dict's length before its entries are checked, which would make an error for each."""

    def check(value: Any) -> Any:
        if isinstance(value, dict | list) and len(value) > count:
            raise ValueError(f"must have at most {count:,} entries")
        return value

    return BeforeValidator(check)


def _check_argv(argv: Any, check_each: Callable[[Any], Any]) -> Any:
    """Check a command that is all text in one step, since 250,000 words one by one would hold up the loop."""
    with suppress(TypeError):
        if argv and "\0" not in "".join(argv):
            return argv
    return check_each(argv)


def _signal_name(name: str) -> str:
    name = name.upper().removeprefix("SIG")
    if name not in SIGNALS:
        raise ValueError(f"must be one of {', '.join(SIGNALS)}")
    return name


Number = BeforeValidator(_not_boolean)
Text = Annotated[str, AfterValidator(_without_nul)]
Scalar = Annotated[Text, BeforeValidator(_scalar_as_text)]
GuestPath = Annotated[
    str, Field(min_length=1, max_length=limits.MAX_PATH_CHARS), AfterValidator(_without_nul)
]
Image = Annotated[
    str,
    Field(max_length=512),
    Matching(r"[A-Za-z0-9][\w.:/@+-]*", "must be an image name or reference, such as python:3.12-slim"),
]
Name = Annotated[
    str, Matching(r"[A-Za-z0-9][\w.-]{0,127}", "must be up to 128 letters, digits, '.', '_' or '-'")
]
PlainName = Annotated[
    str,
    Matching(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,127}", "must be up to 128 ASCII letters, digits, '.', '_' or '-'"),
]
_ACCOUNT = r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}"
UserName = Annotated[
    Scalar, Matching(rf"{_ACCOUNT}(:{_ACCOUNT})?", "must be an account name or uid, perhaps with :GROUP")
]
EnvName = Annotated[
    str, Matching(r"[A-Za-z_][A-Za-z0-9_]*", "a name must be letters, digits and '_', not led by a digit")
]


def _fits_linux(env: dict[str, str]) -> dict[str, str]:
    for name, value in env.items():
        if len(name) + len(value.encode(errors="replace")) > limits.ENV_ENTRY_BYTES:
            limit = f"{limits.ENV_ENTRY_BYTES:,}"
            raise ValueError(
                f"{name[:100]} with its value is over the {limit} bytes that Linux allows; use a file"
            )
    return env


Env = Annotated[
    dict[EnvName, Scalar],
    Field(max_length=limits.MAX_ENV_ENTRIES),
    at_most(limits.MAX_ENV_ENTRIES),
    AfterValidator(_fits_linux),
]
TagName = Annotated[str, Matching(r"[^:\x00]{1,128}", "a tag's name must be 1 to 128 characters without ':'")]
Tags = Annotated[
    dict[TagName, Annotated[Scalar, Field(max_length=limits.MAX_TAG_VALUE_CHARS)]],
    Field(max_length=limits.MAX_TAGS),
    at_most(limits.MAX_TAGS),
]
MemoryMib = Annotated[int, Field(ge=limits.MIN_MEMORY_MIB, le=10**9), Number]
Signal = Annotated[str, AfterValidator(_signal_name)]
Cpu = Annotated[int, Field(ge=1, le=limits.MAX_CPU), Number]
Ttl = Annotated[int, Field(ge=1, le=limits.MAX_TTL_SECONDS), Number]
KeepSeconds = Annotated[int, Field(ge=1, le=limits.MAX_KEEP_SECONDS), Number]
Seconds = Annotated[float, Field(gt=0, le=limits.MAX_TTL_SECONDS), Number]
Wait = Annotated[float, Field(ge=0, le=limits.MAX_WAIT_SECONDS)]
Cells = Annotated[int, Field(ge=1, le=9999), Number]
CellsOrUnknown = Annotated[int, Field(ge=0, le=9999), Number]  # 0 is a client with no terminal of its own
Base64 = Annotated[
    bytes, BeforeValidator(decode_base64), WithJsonSchema({"type": "string", "contentEncoding": "base64"})
]
Command = Annotated[
    Annotated[str, Field(min_length=1), AfterValidator(_without_nul), Tag("text")]
    | Annotated[list[Scalar], Field(min_length=1, fail_fast=True), WrapValidator(_check_argv), Tag("list")],
    Discriminator(lambda value: "list" if isinstance(value, list) else "text"),
]
HostPattern = Annotated[
    str,
    Matching(
        r"(\*\.)?[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63}){0,20}\.?",
        "must be a host name such as example.org or *.example.org",
    ),
]
