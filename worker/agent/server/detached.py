"""A command that the built-in server supervises. It outlives its session, and its output is held until it is stored."""

import asyncio
import os
import signal
from collections import deque

from traforetto.worker.agent.server.child import Child, Listener
from traforetto.worker.agent.server.control import MAX_HELD_BYTES
from traforetto.worker.agent.signal_tree import mark_of, signal_script

_SMALL_BYTES = 1024
_TICK_SECONDS = 0.25
_FROZEN_SECONDS = 1


class DetachedProcess:
    def __init__(
        self, name: str, child: Child, session: Listener, script_bytes: int, timeout_seconds: float
    ) -> None:
        """Take over a child, whose first `script_bytes` of input are its script. A timeout of 0 is none."""
        self.child = child
        self._name = name
        self.session: Listener | None = session
        self._script_bytes = script_bytes
        self._held: tuple[deque[bytes], deque[bytes]] = (deque(), deque())
        self._starts, self._ends = [0, 0], [0, 0]
        self._code: int | None = None
        self._paused = self._overdue = False
        self._seconds_left = timeout_seconds + _TICK_SECONDS  # a short freeze costs up to one tick
        self._timer: asyncio.TimerHandle | None = None
        if timeout_seconds:
            self._next_tick()
        child.listener = self

    @property
    def input_bytes(self) -> int:
        """How much input it has had. Below 0, its script has not all come, and so none of it has run."""
        return self.child.input_bytes - self._script_bytes

    def holds(self, offsets: list[int]) -> bool:
        return all(self._starts[n] <= offsets[n] <= self._ends[n] for n in (0, 1))

    def stored(self, offsets: list[int]) -> None:
        for stream, offset in enumerate(offsets):
            held, count = self._held[stream], offset - self._starts[stream]
            while held and count > 0:
                if rest := (first := held.popleft())[count:]:
                    held.appendleft(rest)
                count -= len(first)
            self._starts[stream] = offset
        if self._paused and not self._full:
            self._paused = False
            self.child.resume()

    def attach(self, session: Listener) -> None:
        self.session = session
        for stream, held in enumerate(self._held):
            if held:
                session.output(stream, b"".join(held))
        if self._code is not None:
            session.ended(self._code)

    def detach(self) -> None:
        self.session = None
        if self._overdue:
            self._time_out()

    def release(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self.session = None
        self.child.abandon()

    def output(self, stream: int, data: bytes) -> None:
        held = self._held[stream]
        # A million chunks of one byte would each cost forty more.
        held.append(held.pop() + data if held and len(held[-1]) < _SMALL_BYTES else data)
        self._ends[stream] += len(data)
        if self.session is not None:
            self.session.output(stream, data)
        if self._full:
            self._paused = True
            self.child.pause()

    def ended(self, code: int) -> None:
        self._code = code
        if self.session is not None:
            self.session.ended(code)

    def pause_input(self) -> None:
        if self.session is not None:
            self.session.pause_input()

    def resume_input(self) -> None:
        if self.session is not None:
            self.session.resume_input()

    @property
    def _full(self) -> bool:
        return sum(self._ends) - sum(self._starts) >= MAX_HELD_BYTES

    def _next_tick(self) -> None:
        loop = asyncio.get_running_loop()
        self._timer = loop.call_later(_TICK_SECONDS, self._tick, loop.time())

    def _tick(self, began: float) -> None:
        """Count down the timeout. A late tick means that the guest was frozen, and is not counted."""
        seconds = asyncio.get_running_loop().time() - began
        if seconds < _FROZEN_SECONDS:
            self._seconds_left -= _TICK_SECONDS
        if self._seconds_left <= 0:
            self._time_out()
        elif self._code is None:
            self._next_tick()

    def _time_out(self) -> None:
        """Kill the command, unless a worker is attached, which enforces the timeout itself."""
        self._overdue = True
        if self.session is None and (pid := self.child.live_pid):
            script = signal_script(pid, "KILL", mark_of(self._name))
            try:
                os.posix_spawn("/bin/sh", ["sh", "-c", script], {"PATH": os.defpath})
            except OSError:
                self.child.send_signal(signal.SIGKILL)
