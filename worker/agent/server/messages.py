"""The messages of the shared channel, which carries many short commands. Guests outlive upgrades, so only add to this.

The worker opens it by asking for the Unix socket `SHARED_PATH`. A message is a `HEADER` of its kind, the number that
the worker gave the command, and the length of what follows.
"""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NotRequired, TypedDict

SHARED_PATH = "#traforetto commands"
HEADER = struct.Struct("<BQI")
OUTPUT_BYTES = 16 * 1024  # of one command, so that the channel needs no flow control of its own


class MessageKind(IntEnum):
    STDOUT = 0
    STDERR = 1
    ENDED = 2  # its exit code, or a signal's number below 0
    OUTGREW = 3  # the rest is to be had by `attach`
    START = 4  # a `StartMessage`, as JSON
    KILL = 5
    LEAVE = 6  # detach, and leave it running


class PlainCommand(TypedDict):
    """A command that one shell can run. A second shell, to set it up, would cost as much as the command."""

    command: str
    env: dict[str, str]
    workdir: str | None


class StartMessage(TypedDict):
    """Starts a command with no input, as the request `keep` does. `line` is run unless `plain` can be."""

    name: str
    timeout_seconds: float
    done: list[str]
    line: str
    plain: NotRequired[PlainCommand]


def encode(kind: MessageKind, number: int, payload: bytes = b"") -> bytes:
    return HEADER.pack(kind, number, len(payload)) + payload


def take_messages(buffer: bytearray, max_bytes: int) -> Iterator[tuple[int, int, bytes]]:
    """Remove and yield the buffer's whole messages. Raises ValueError for one that is too long."""
    while len(buffer) >= HEADER.size:
        kind, number, size = HEADER.unpack_from(buffer)
        if size > max_bytes:
            raise ValueError("a message is too long")
        if len(buffer) < (end := HEADER.size + size):
            return
        payload = bytes(buffer[HEADER.size : end])
        del buffer[:end]
        yield kind, number, payload
