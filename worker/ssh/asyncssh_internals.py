"""Every use of a private part of asyncssh. Each bounds memory, or has no public equivalent."""

from contextlib import suppress
from typing import Any

import asyncssh
from asyncssh import SSHForwarder
from asyncssh.sftp import SFTPServerHandler  # the public API cannot serve SFTP on plain pipes

__all__ = ["SFTPServerHandler", "bound_forwarders", "round_trip", "unsent_bytes"]


async def round_trip(connection: asyncssh.SSHClientConnection) -> bool:
    """Wait for the server's response to a keepalive, for which asyncssh has no call. False if it is gone."""
    with suppress(asyncssh.Error, OSError):
        await connection._make_global_request(b"keepalive@openssh.com")
    return not connection.is_closed()


def unsent_bytes(connection: Any) -> int:
    """Return what is queued behind a full socket. asyncssh queues all that a guest's windows allow, up to 128 MiB."""
    return int(connection._deferred_bytes)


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
    """Make a slow reader of a forwarded port slow its sender, in the built-in server.

    asyncssh reopens a channel's whole window as soon as it resumes, so a forwarder that pauses again before the
    channel is empty piles data up without end. It makes its forwarders itself, so there is no subclass to give it.
    """
    SSHForwarder.pause_reading = _pause_unless_resuming  # type: ignore[method-assign, assignment]
    SSHForwarder.resume_reading = _resume_until_empty  # type: ignore[method-assign, assignment]
