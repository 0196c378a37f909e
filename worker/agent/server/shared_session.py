"""The server's end of the shared channel. A command on it costs no SSH session of its own."""

import asyncio
import json
import signal
from contextlib import suppress

import asyncssh

from traforetto.worker.agent.server.detached import DetachedProcess
from traforetto.worker.agent.server.messages import (
    OUTPUT_BYTES,
    MessageKind,
    StartMessage,
    encode,
    take_whole,
)
from traforetto.worker.agent.server.spawner import Spawner
from traforetto.worker.agent.signal_tree import mark_of

_START_BYTES = 4 * 1024 * 1024


class SharedSession(asyncssh.SSHUNIXSession[bytes]):
    def __init__(self, starter: Spawner) -> None:
        self.followed: dict[int, _Follower] = {}
        self._starter = starter
        self._received = bytearray()
        self._unsent: list[bytes] = []

    def connection_made(self, chan: asyncssh.SSHUNIXChannel[bytes]) -> None:
        self._channel = chan

    def data_received(self, data: bytes, datatype: asyncssh.DataType) -> None:
        self._received += data
        for kind, number, payload in take_whole(self._received, _START_BYTES):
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
        """All that one turn of the loop has to say goes in one packet."""
        self._unsent.append(encode(kind, number, payload))
        if len(self._unsent) == 1:
            asyncio.get_running_loop().call_soon(self._flush)

    def _flush(self) -> None:
        unsent, self._unsent = self._unsent, []
        with suppress(BrokenPipeError):
            self._channel.write(b"".join(unsent))

    def _start(self, number: int, start: StartMessage) -> None:
        starter = self._starter
        follower = self.followed[number] = _Follower(self, number)
        name = start["name"]
        child = starter.start_plainly(follower, start["plain"], mark_of(name)) if "plain" in start else None
        if child := child or starter.start(follower, start["line"]):
            follower.kept = starter.kept[name] = DetachedProcess(
                name, child, follower, 0, start["timeout_seconds"]
            )
            child.end_input()
        starter.release(start["done"])


class _Follower:
    def __init__(self, session: SharedSession, number: int) -> None:
        self.kept: DetachedProcess | None = None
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
        if self.kept is not None:
            self.kept.child.send_signal(signal.SIGKILL)

    def leave(self) -> None:
        self._session.followed.pop(self._number, None)
        if self.kept is not None and self.kept.session is self:
            self.kept.detach()

    def pause_input(self) -> None:
        """It has none."""

    def resume_input(self) -> None:
        """It has none."""
