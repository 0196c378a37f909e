"""The worker's end of the shared channel: one SSH channel to the built-in server, for all commands with no input."""

import asyncio
import itertools
import json
from collections import deque
from contextlib import suppress

import asyncssh

from traforetto.common.api.frames import Stream
from traforetto.worker.agent.server import messages
from traforetto.worker.agent.server.child import name_of_signal
from traforetto.worker.agent.server.messages import OUTPUT_BYTES, MessageKind, StartMessage
from traforetto.worker.exec.commands.supervisor import Attachment
from traforetto.worker.ssh.channel import ExitStatus


class SharedChannel(asyncssh.SSHUNIXSession[bytes]):
    def __init__(self) -> None:
        self._channel: asyncssh.SSHUNIXChannel[bytes] | None = None
        self._received = bytearray()
        self._followed: dict[int, SharedCommand] = {}
        self._numbers = itertools.count()

    @property
    def is_open(self) -> bool:
        return self._channel is not None

    def start(self, start: StartMessage) -> "SharedCommand":
        number = next(self._numbers)
        command = self._followed[number] = SharedCommand(self, number)
        self._send(messages.encode(MessageKind.START, number, json.dumps(start).encode()))
        if not self.is_open:
            self._followed.pop(number).stop()
        return command

    def send_control(self, kind: MessageKind, number: int) -> None:
        if number in self._followed:
            self._send(messages.encode(kind, number))
            if kind == MessageKind.LEAVE:
                del self._followed[number]

    def _send(self, message: bytes) -> None:
        if self._channel is not None:
            with suppress(BrokenPipeError):
                self._channel.write(message)

    def connection_made(self, chan: asyncssh.SSHUNIXChannel[bytes]) -> None:
        self._channel = chan

    def data_received(self, data: bytes, datatype: asyncssh.DataType) -> None:
        self._received += data
        try:
            for kind, number, payload in messages.take_messages(self._received, OUTPUT_BYTES):
                if (command := self._followed.get(number)) is None:
                    continue
                if kind in (MessageKind.STDOUT, MessageKind.STDERR):
                    command.add("stdout" if kind == MessageKind.STDOUT else "stderr", payload)
                else:
                    command.outgrew = kind == MessageKind.OUTGREW
                    command.stop(_outcome_in(payload) if kind == MessageKind.ENDED else None)
                    del self._followed[number]
        except ValueError:
            if self._channel is not None:
                self._channel.abort()
            self.connection_lost(None)

    def eof_received(self) -> bool:
        self.connection_lost(None)
        return False

    def connection_lost(self, exc: Exception | None) -> None:
        self._channel = None
        self._received.clear()
        while self._followed:
            self._followed.popitem()[1].stop()


class SharedCommand(Attachment):
    """One command on the shared channel. If it stops with no outcome, it can still be attached to by name."""

    def __init__(self, channel: SharedChannel, number: int) -> None:
        self._channel = channel
        self._number = number
        self._chunks: deque[tuple[Stream, bytes]] = deque()
        self._bytes_left = OUTPUT_BYTES
        self._stopped = False
        self._changed = asyncio.Event()

    def add(self, stream: Stream, data: bytes) -> None:
        self._bytes_left -= len(data)
        if not data or self._bytes_left < 0:
            raise ValueError("this is not the output that the channel carries")
        if self._chunks and self._chunks[-1][0] == stream:
            data = self._chunks.pop()[1] + data
        self._chunks.append((stream, data))
        self._changed.set()

    def stop(self, outcome: ExitStatus | None = None) -> None:
        self.outcome, self._stopped = self.outcome or outcome, True
        self._changed.set()

    async def read(self) -> tuple[Stream, bytes] | None:
        while not (self._chunks or self._stopped):
            self._changed.clear()
            await self._changed.wait()
        return self._chunks.popleft() if self._chunks else None

    def unread(self, chunks: list[tuple[Stream, bytes]]) -> None:
        self._chunks.extendleft(chunk for chunk in reversed(chunks) if chunk[1])

    def request_kill(self) -> None:
        self._channel.send_control(MessageKind.KILL, self._number)

    def close(self) -> None:
        self._channel.send_control(MessageKind.LEAVE, self._number)
        self.stop()


def _outcome_in(payload: bytes) -> ExitStatus:
    if not -100 < (code := int(payload[:4])) < 256:
        raise ValueError("this is no exit code")
    return ExitStatus(code) if code >= 0 else ExitStatus(128 - code, name_of_signal(-code))
