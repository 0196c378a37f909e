"""All that rests on private parts of asyncssh. pyproject.toml holds it to the versions that were tested."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import asyncssh
from asyncssh import SSHForwarder
from asyncssh.constants import MSG_IGNORE
from asyncssh.sftp import SFTPServerHandler

__all__ = [
    "SFTPServerHandler",
    "bound_forwarders",
    "is_ending",
    "opening_channel",
    "round_trip",
    "streamline",
    "unsent_bytes",
]

_GATHERED_BYTES = 16 * 1024


async def round_trip(connection: asyncssh.SSHClientConnection) -> bool:
    """Whether the server answers. asyncssh sends this request for its keepalive, but offers no call for it."""
    with suppress(asyncssh.Error, OSError):
        await connection._make_global_request(b"keepalive@openssh.com")
    return not connection.is_closed()


@contextmanager
def opening_channel() -> Iterator[None]:
    """asyncssh trips over a channel that closes between the server's answer and its own next step."""
    try:
        yield
    except (AssertionError, AttributeError):
        raise ConnectionResetError("the channel closed as it opened") from None


def is_ending(connection: Any) -> bool:
    """True from before its channels are told, which `is_closed` is not."""
    return connection._transport is None


def unsent_bytes(connection: Any) -> int:
    """asyncssh writes all that its channels' windows allow, however full the socket is."""
    transport = connection._transport
    return 0 if transport is None else int(transport.get_write_buffer_size())


def streamline(connection: Any) -> None:
    """Takes work that no guest needs off each packet."""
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
_pause, _resume = SSHForwarder.pause_reading, SSHForwarder.resume_reading
_wants_pause: dict[SSHForwarder, bool] = {}  # of those that are resuming


def _pause_unless_resuming(forwarder: SSHForwarder) -> None:
    if forwarder in _wants_pause:
        _wants_pause[forwarder] = True
    else:
        _pause(forwarder)


def _resume_until_empty(forwarder: SSHForwarder) -> None:
    _wants_pause[forwarder] = False
    try:
        _resume(forwarder)
    finally:
        wanted = _wants_pause.pop(forwarder)
    if wanted and forwarder._transport is not None:
        _pause(forwarder)


def bound_forwarders() -> None:
    """Makes a slow reader of a forwarded port slow its sender.

    asyncssh reopens a channel's whole window as soon as it resumes, so a forwarder that pauses again before the
    channel is empty piles data up without end. It makes its forwarders itself, so there is no subclass to give it.
    """
    SSHForwarder.pause_reading = _pause_unless_resuming  # type: ignore[method-assign, assignment]
    SSHForwarder.resume_reading = _resume_until_empty  # type: ignore[method-assign, assignment]
