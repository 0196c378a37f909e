"""The built-in server's end of the shared channel, on which a command costs no SSH session of its own."""

import asyncio
import json
import signal
from contextlib import suppress

import asyncssh

from traforetto.worker.agent.server import messages
from traforetto.worker.agent.server.child import Listener
from traforetto.worker.agent.server.detached import DetachedProcess
from traforetto.worker.agent.server.messages import OUTPUT_BYTES, MessageKind, StartMessage
from traforetto.worker.agent.server.spawner import Spawner
from traforetto.worker.agent.signal_tree import mark_of

_START_BYTES = 4 * 1024 * 1024


class SharedSession(asyncssh.SSHUNIXSession[bytes]):
    def __init__(self, spawner: Spawner) -> None:
        self.followed: dict[int, _Follower] = {}
        self._spawner = spawner
        self._received = bytearray()
        self._unsent: list[bytes] = []

    def connection_made(self, chan: asyncssh.SSHUNIXChannel[bytes]) -> None:
        self._channel = chan

    def data_received(self, data: bytes, datatype: asyncssh.DataType) -> None:
        self._received += data
        for kind, number, payload in messages.take_messages(self._received, _START_BYTES):
            if kind == MessageKind.START:
                self._start(number, json.loads(payload))
            elif number in self.followed and kind == MessageKind.KILL:
                self.followed[number].kill()
            elif number in self.followed:
                self.followed[number].leave()

    def connection_lost(self, exc: Exception | None) -> None:
        for follower in list(self.followed.values()):
            follower.leave()

    def send(self, kind: MessageKind, number: int, payload: bytes = b"") -> None:
        """Queue a message. All those of one turn of the loop go in one packet."""
        self._unsent.append(messages.encode(kind, number, payload))
        if len(self._unsent) == 1:
            asyncio.get_running_loop().call_soon(self._flush)

    def _flush(self) -> None:
        unsent, self._unsent = self._unsent, []
        with suppress(BrokenPipeError):
            self._channel.write(b"".join(unsent))

    def _start(self, number: int, start: StartMessage) -> None:
        spawner = self._spawner
        follower = self.followed[number] = _Follower(self, number)
        name = start["name"]
        child = spawner.start_plain(follower, start["plain"], mark_of(name)) if "plain" in start else None
        if child := child or spawner.start(follower, start["line"]):
            follower.detached = spawner.detached[name] = DetachedProcess(
                name, child, follower, 0, start["timeout_seconds"]
            )
            child.end_input()
        spawner.release(start["done"])


class _Follower(Listener):
    """Relays one command's output and exit to the shared channel."""

    def __init__(self, session: SharedSession, number: int) -> None:
        self.detached: DetachedProcess | None = None
        self._session = session
        self._number = number
        self._bytes_left = OUTPUT_BYTES

    def output(self, stream: int, data: bytes) -> None:
        if fitting := data[: self._bytes_left]:
            self._session.send(MessageKind(stream), self._number, fitting)
            self._bytes_left -= len(fitting)
        if len(fitting) < len(data):
            self._session.send(MessageKind.OUTGREW, self._number)
            self.leave()

    def ended(self, code: int) -> None:
        self._session.send(MessageKind.ENDED, self._number, b"%d" % code)
        self._session.followed.pop(self._number, None)

    def kill(self) -> None:
        if self.detached is not None:
            self.detached.child.send_signal(signal.SIGKILL)

    def leave(self) -> None:
        self._session.followed.pop(self._number, None)
        if self.detached is not None and self.detached.session is self:
            self.detached.detach()
