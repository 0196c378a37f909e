"""Takes work that no guest needs off each packet of an asyncssh connection.

This reaches into the library, which is why pyproject.toml holds it to the versions that were tested.
"""

import asyncio
from contextlib import suppress
from typing import Any

from asyncssh.constants import MSG_IGNORE

_GATHERED_BYTES = 16 * 1024


def streamline(connection: Any) -> None:
    loop, transport = asyncio.get_running_loop(), connection._transport
    send_packet = connection.send_packet
    gathered: list[bytes] = []

    def flush() -> None:
        # uvloop raises the second for a socket that has just broken. The connection hears of that by itself.
        with suppress(ConnectionError, RuntimeError):
            if gathered and not transport.is_closing():
                transport.write(gathered[0] if len(gathered) == 1 else b"".join(gathered))
        gathered.clear()

    def send_together(data: bytes) -> None:
        """The packets of one turn of the loop wake the other end once."""
        if connection._transport is not None:
            gathered.append(data)
            if len(data) > _GATHERED_BYTES:
                flush()
            elif len(gathered) == 1:
                loop.call_soon(flush)

    def send_unless_filler(kind: int, *parts: bytes, handler: Any = None) -> None:
        # An empty packet before every real one guards CBC ciphers, which asyncssh does not offer by default.
        if kind != MSG_IGNORE:
            send_packet(kind, *parts, handler=_UNLOGGED)

    connection._send, connection.send_packet = send_together, send_unless_filler


class _Unlogged:
    def log_sent_packet(self, *details: object) -> None:
        """asyncssh would word a log line for each packet, and then drop it."""


_UNLOGGED = _Unlogged()
