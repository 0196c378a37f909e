"""Makes a slow reader of a forwarded port slow its sender.

asyncssh reopens a channel's whole window as soon as it resumes, so a forwarder that pauses again before the
channel is empty piles data up without end. It makes its forwarders itself, which leaves no subclass to give it.
"""

from asyncssh import SSHForwarder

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
    SSHForwarder.pause_reading = _pause_unless_resuming  # type: ignore[method-assign, assignment]
    SSHForwarder.resume_reading = _resume_until_empty  # type: ignore[method-assign, assignment]
