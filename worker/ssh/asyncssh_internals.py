"""All that rests on private parts of asyncssh. pyproject.toml holds it to the versions that were tested."""

import asyncio
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import asyncssh
from asyncssh import SSHForwarder
from asyncssh.constants import MSG_CHANNEL_DATA, MSG_IGNORE
from asyncssh.encryption import GCMEncryption
from asyncssh.sftp import SFTPServerHandler
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

__all__ = [
    "SFTPServerHandler",
    "bound_forwarders",
    "is_ending",
    "never_reload_config",
    "opening_channel",
    "round_trip",
    "streamline",
    "unsent_bytes",
]

_GATHERED_BYTES = 16 * 1024
_SOCKET_BYTES = 512 * 1024  # Linux doubles it
_LENGTH_BYTES, _TAG_BYTES = 4, 16
_DATA_HEAD = struct.Struct(">BBII")  # the padding's size, the kind, the channel and the data's size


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

    def receive() -> bool:
        taken = _take_large_data(connection)
        return bool(receive_head()) if taken is None else taken

    receive_head = connection._recv_pkthdr
    connection._send, connection.send_packet = send_together, send_unless_filler
    connection._recv_pkthdr = receive
    # A Unix socket's buffer does not grow by itself, and holds less than one large packet.
    if (sock := transport.get_extra_info("socket")) is not None and sock.family == socket.AF_UNIX:
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BYTES)


def _take_large_data(connection: Any) -> bool | None:
    """Delivers a large packet of a channel's data, which asyncssh would copy seven more times.

    False while it has not all come. None, with nothing changed, leaves any other packet and any fault to asyncssh.
    """
    waiting, encryption = connection._inpbuf, connection._recv_encryption
    length = waiting[:_LENGTH_BYTES]
    if (
        not _GATHERED_BYTES < (size := int.from_bytes(length)) <= connection._max_recv_pktlen
        or not isinstance(encryption, GCMEncryption)
        or not connection._auth_complete
        or connection._decompressor
    ):
        return None
    if len(waiting) < (end := _LENGTH_BYTES + size + _TAG_BYTES):
        return False
    cipher = encryption._cipher
    try:
        plain = AESGCM(cipher._key).decrypt(cipher._iv, memoryview(waiting)[_LENGTH_BYTES:end], length)
    except InvalidTag:
        return None
    padding, kind, number, count = _DATA_HEAD.unpack_from(plain)
    if (
        kind != MSG_CHANNEL_DATA
        or _DATA_HEAD.size + count + padding != size
        or (channel := connection._channels.get(number)) is None
        or channel._recv_state != "open"
        or count > channel._recv_window
    ):
        return None
    cipher._update_iv()
    connection._inpbuf = waiting[end:]
    channel._accept_data(plain[_DATA_HEAD.size : _DATA_HEAD.size + count])
    connection._finish_recv_packet(kind, connection._recv_seq)
    return True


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


def never_reload_config(connection: Any) -> None:
    """A server with no config file would build all its options anew for each login."""

    async def keep_options() -> None:
        return

    connection.reload_config = keep_options
