"""The worker's end of one supervising shell (supervise.sh): sends it commands, and splits its output among them."""

import asyncio
import math
from collections import deque
from contextlib import suppress
from shlex import quote

from traforetto.common.api.errors import ApiError
from traforetto.common.api.frames import Stream
from traforetto.worker.agent.signal_tree import mark_of
from traforetto.worker.exec import scripts
from traforetto.worker.exec.commands.input_journal import InputJournal
from traforetto.worker.exec.commands.supervisor import Attachment, LaunchSpec
from traforetto.worker.ssh.channel import Channel, ExitStatus
from traforetto.worker.ssh.pool import SshPool

_STREAMS: tuple[Stream, Stream] = ("stdout", "stderr")
_MAX_STATUS_BYTES = 32
_HOLD_SECONDS = 0.25
_NOISE_BYTES = 64 * 1024
# The token in `turn` is the count of all input so far. An earlier feeder has it until its last byte is in.
_FEED = """
cd "$directory" 2>/dev/null || refuse gone
trap '' HUP INT QUIT TERM PIPE
say ok
exec 3<>turn 4<turn 3<>in 5>in 3<&-
read -r taken <&4 || exit
say ok "$taken"
taken=$((taken + $({ tee /dev/fd/6 >&5; } 6>&1 2>/dev/null | wc -c)))
echo $taken 1<>turn
[ $taken != "$total" ] || echo 1<>end
"""


class ShellChannel(Attachment):
    """The streams of the shell's current command. Each ends with a mark, which has its name and its status."""

    def __init__(
        self, ssh: SshPool, channel: Channel, directory: str, offsets: tuple[int, int] = (0, 0)
    ) -> None:
        self.directory = directory
        self.offsets = dict(zip(_STREAMS, offsets, strict=True))  # of what has come
        self.reusable = False
        self.runs = 0
        self._ssh = ssh
        self._channel = channel
        self._mark = b""
        self._held = dict.fromkeys(_STREAMS, b"")  # may be the start of the mark, or came after it
        self._passed = dict.fromkeys(_STREAMS, 0)  # of `_held`, what could not wait
        self._statuses: dict[Stream, bytes] = {}
        self._ready: deque[tuple[Stream, bytes]] = deque()

    @property
    def open(self) -> bool:
        return self._channel.held_open and self._channel.outcome is None

    @property
    def ended_by_guest(self) -> bool:
        return self._channel.outcome is not None

    def expect(self, name: str) -> None:
        self._mark, self.outcome = b"\xff" + name.encode() + b" ", None
        self._held, self._passed = dict.fromkeys(_STREAMS, b""), dict.fromkeys(_STREAMS, 0)
        self._statuses.clear()
        self._ready.clear()

    async def run(self, name: str, launch: LaunchSpec, line: str, piped: bytes) -> None:
        self.expect(name)
        self.runs += 1
        size = "rows {} cols {}".format(*launch.terminal) if launch.terminal else ""
        # Later than the worker's own clock, and in whole seconds, which every `sleep` takes.
        seconds = str(math.ceil(launch.timeout_seconds + 0.25)) if launch.timeout_seconds else ""
        words = " ".join(map(quote, (name, line, seconds, size))).encode()
        self.reusable = not (piped or launch.takes_input)
        if not self.reusable:
            words += b" '%b'" % piped.replace(b"'", b"\xff")
        await self._channel.write(b"{ tf_mark=%d; tf_run %b\n}\n" % (mark_of(name), words))

    async def until_clear(self, shell_name: str, *, first: bool = False) -> bool:
        """Return whether the last command has let go of the pipes. The `first` time, skip what the login printed."""
        mark = b"\xfe" + shell_name.encode() + b"\xfe"
        while not all(held.endswith(mark) for held in self._held.values()):
            if max(map(len, self._held.values())) > _NOISE_BYTES or not (chunk := await self._channel.read()):
                return False
            self._held[chunk[0]] += chunk[1]
            self.offsets[chunk[0]] += len(chunk[1])
        if first:
            self.offsets = dict.fromkeys(_STREAMS, len(mark))
        return True

    async def read(self) -> tuple[Stream, bytes] | None:
        while not self._ready and len(self._statuses) < len(_STREAMS):
            waiting = [stream for stream in _STREAMS if self._waits(stream)]
            try:
                # Binary output can end as the mark begins, and its reader may be waiting for it.
                async with asyncio.timeout(_HOLD_SECONDS if waiting else None):
                    chunk = await self._channel.read()
            except TimeoutError:
                for stream in waiting:
                    self._pass_on(stream, len(self._held[stream]))
                continue
            if chunk is None:
                return None
            self._take(*chunk)
        if self._ready:
            return self._ready.popleft()
        code, _, signal = self._statuses["stdout"].decode(errors="replace").partition(" ")
        if (number := scripts.number_in(code)) is not None:
            self.outcome = ExitStatus(number & 255, signal.removeprefix("SIG") if signal.isalnum() else None)
        return None

    def unread(self, chunks: list[tuple[Stream, bytes]]) -> None:
        self._ready.extendleft(chunk for chunk in reversed(chunks) if chunk[1])

    @property
    def unstarted(self) -> bool:
        return self._statuses.get("stdout") == b"unstarted"

    async def feed(self, journal: InputJournal) -> None:
        """Send input on a second channel. A lost connection ends that too, so only the full count ends the input."""
        await journal.until_more_than(0)
        while True:
            total = journal.size if journal.ended else ""
            script = f"directory={quote(self.directory)} total={total}\n{_FEED}"
            channel, _ = await scripts.start_script(self._ssh, script)
            try:
                taken = scripts.number_in((await scripts.read_status(channel, None)).detail)
                if taken is None or not await journal.send(channel, taken):
                    if channel.outcome is not None:
                        journal.close()
                    return
                await scripts.finish(self._ssh, channel)
            finally:
                channel.close()
            if total != "":
                return

    async def resize(self, rows: int, cols: int) -> None:
        script = f'read -r tty <{quote(self.directory)}/tty && stty rows {rows:d} cols {cols:d} <"$tty"'
        with suppress(ApiError):
            await scripts.run_script(self._ssh, script, scripts.START_SECONDS)

    def close(self) -> None:
        self.reusable = False
        self._channel.close()

    def _waits(self, stream: Stream) -> bool:
        held_bytes = len(self._held[stream])
        return stream not in self._statuses and self._passed[stream] < held_bytes < len(self._mark)

    def _take(self, stream: Stream, data: bytes) -> None:
        self.offsets[stream] += len(data)
        if stream in self._statuses:
            self._held[stream] = (self._held[stream] + data)[-_NOISE_BYTES:]
            return
        held = self._held[stream] = self._held[stream] + data
        if (start := held.find(self._mark)) < 0:
            start = held.rfind(b"\xff", -len(self._mark))
            start = start if start >= 0 and self._mark.startswith(held[start:]) else len(held)
        self._pass_on(stream, start)
        self._held[stream], self._passed[stream] = held[start:], self._passed[stream] - start
        status, ended, rest = self._held[stream][len(self._mark) :].partition(b"\xff")
        if ended or len(status) > _MAX_STATUS_BYTES:
            self._statuses[stream], self._held[stream] = status[:_MAX_STATUS_BYTES], rest

    def _pass_on(self, stream: Stream, end: int) -> None:
        if end > self._passed[stream]:
            self._ready.append((stream, self._held[stream][self._passed[stream] : end]))
            self._passed[stream] = end
