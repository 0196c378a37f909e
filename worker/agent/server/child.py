"""One child process of the built-in server, on pipes or a terminal, with its input, output and exit."""

import asyncio
import fcntl
import os
import signal
import struct
import subprocess
import sys
import termios
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Protocol

STDOUT, STDERR = 0, 1
_USUAL_PIPE_BYTES = 64 * 1024
_READ_BYTES = 256 * 1024
_DRAIN_BYTES = 1024 * 1024  # the most that a pipe can be made to hold
# Output waits this long at first, so that all of a short command's goes out together with its exit.
_SHORT_COMMAND_SECONDS = 0.002
_IUTF8 = 0x4000 if sys.platform in ("linux", "darwin") else 0  # Python 3.11 has no name for it


class Listener(Protocol):
    """Receives a child's output and exit, and can hold back its input."""

    def output(self, stream: int, data: bytes) -> None: ...

    def ended(self, code: int) -> None:
        """Called after all that the command wrote. A negative code is a signal."""

    def pause_input(self) -> None:
        return None

    def resume_input(self) -> None:
        """Ask for more input. What was held back may be given before this returns."""
        return None


class Children:
    """Reaps every child. As a namespace's first process, the server also inherits all orphans."""

    def __init__(self) -> None:
        self._watchers: dict[int, Callable[[int], None]] = {}
        asyncio.get_running_loop().add_signal_handler(signal.SIGCHLD, self._reap)

    def watch(self, pid: int, on_end: Callable[[int], None]) -> None:
        self._watchers[pid] = on_end

    def _reap(self) -> None:
        with suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if on_end := self._watchers.pop(ended[0], None):
                    on_end(os.waitstatus_to_exitcode(ended[1]))


class Child:
    def __init__(self, listener: Listener) -> None:
        self.listener: Listener | None = listener
        self.input_bytes = 0
        self.preface = b""  # goes ahead of its output
        self._loop = asyncio.get_running_loop()
        self._process: subprocess.Popen[bytes] | None = None
        self._outputs: dict[int, int] = {}
        self._input: int | None = None
        self._pending_input = bytearray()
        self._input_ended = False
        self._resuming = False
        self._terminal: int | None = None
        self._first_read: asyncio.TimerHandle | None = None

    @property
    def live_pid(self) -> int | None:
        return self._process.pid if self._process and self._process.returncode is None else None

    def spawn(
        self,
        children: Children,
        argv: list[str],
        environment: Mapping[str, str],
        size: tuple[int, int] | None = None,
        instead: Callable[[], object] | None = None,
    ) -> None:
        """Start it, on a terminal if given a `size` in columns and rows. `instead` runs in place of the program."""
        theirs: list[int] = []
        try:
            if size is not None:
                self._terminal, device = os.openpty()
                theirs.append(device)
                self._outputs[self._terminal] = STDOUT
                self._input = os.dup(self._terminal)
                self.resize(*size)
                modes = termios.tcgetattr(device)
                modes[0] |= _IUTF8  # so that a backspace takes a whole character
                termios.tcsetattr(device, termios.TCSANOW, modes)
                process = subprocess.Popen(argv, env=environment, preexec_fn=partial(os.login_tty, device))
            else:
                stdin, self._input = os.pipe()
                theirs.append(stdin)
                for stream in (STDOUT, STDERR):
                    ours, write_end = os.pipe()
                    theirs.append(write_end)
                    with suppress(OSError):
                        os.fchmod(write_end, 0o666)  # so that /dev/stdout still opens after su
                    self._outputs[ours] = stream
                process = subprocess.Popen(
                    argv,
                    env=environment,
                    stdin=stdin,
                    stdout=theirs[1],
                    stderr=theirs[2],
                    start_new_session=True,
                    preexec_fn=instead,
                )
        finally:
            for descriptor in theirs:
                os.close(descriptor)
            for end in (*self._outputs, self._input):
                if end is not None:
                    os.set_blocking(end, False)
            self._first_read = self._loop.call_later(_SHORT_COMMAND_SECONDS, self.resume)
        self._process = process
        children.watch(process.pid, self._ended)

    def abandon(self) -> None:
        """Drop the listener, but go on reading, which spares the processes that are left a SIGPIPE."""
        if self._terminal is not None and self.live_pid:
            self._close_output(self._terminal)  # a hang-up, as when a terminal's window closes
        self.listener = None
        self._close_input()
        self.resume()

    def pause(self) -> None:
        if self.listener is not None:
            self._cancel_first_read()
            for descriptor in self._outputs:
                self._loop.remove_reader(descriptor)

    def resume(self) -> None:
        self._cancel_first_read()
        self._give_preface()
        for descriptor in self._outputs:
            self._loop.add_reader(descriptor, self._forward, descriptor)

    def give(self, data: bytes) -> None:
        self.input_bytes += len(data)
        if self._input is not None:
            self._pending_input += data
            if not self._resuming:
                self._feed()

    def end_input(self) -> None:
        self._input_ended = True
        if not self._resuming:
            self._feed()

    def resize(self, width: int, height: int) -> None:
        if self._terminal is not None:
            size = struct.pack("HHHH", min(height, 0xFFFF), min(width, 0xFFFF), 0, 0)
            fcntl.ioctl(self._terminal, termios.TIOCSWINSZ, size)

    def send_signal(self, number: int) -> None:
        if pid := self.live_pid:
            with suppress(OSError):
                os.killpg(pid, number)

    def _ended(self, code: int) -> None:
        """Give the listener all that the command wrote and then its exit, whatever its background children do."""
        if self._process is not None:
            self._process.returncode = code
        self._give_preface()
        for descriptor in list(self._outputs):
            left = _DRAIN_BYTES
            while left > 0 and (count := self._forward(descriptor)):
                left -= count
        if self.listener is not None:
            self.listener.ended(code)
        self.abandon()

    def _give_preface(self) -> None:
        preface, self.preface = self.preface, b""
        if preface and self.listener is not None:
            self.listener.output(STDOUT, preface)

    def _cancel_first_read(self) -> None:
        if self._first_read is not None:
            self._first_read.cancel()
            self._first_read = None

    def _forward(self, descriptor: int) -> int:
        try:
            data = os.read(descriptor, _READ_BYTES)
        except BlockingIOError:
            return 0
        except OSError:
            data = b""  # a terminal ends with EIO
        if not data:
            self._close_output(descriptor)
        elif self.listener is not None:
            if len(data) == _USUAL_PIPE_BYTES:
                # Only for a busy pipe, as all guests share the kernel's allowance for one user.
                with suppress(OSError, AttributeError):
                    if fcntl.fcntl(descriptor, fcntl.F_GETPIPE_SZ) < _READ_BYTES:
                        fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _READ_BYTES)
            self.listener.output(self._outputs[descriptor], data)
        return len(data)

    def _close_output(self, descriptor: int) -> None:
        self._loop.remove_reader(descriptor)
        del self._outputs[descriptor]
        os.close(descriptor)
        if descriptor == self._terminal:
            self._terminal = None

    def _feed(self) -> None:
        while self._input is not None and self.listener is not None:
            try:
                if self._pending_input:
                    del self._pending_input[: os.write(self._input, self._pending_input)]
            except BlockingIOError:
                self.listener.pause_input()
                self._loop.add_writer(self._input, self._feed)
                return
            except OSError:
                self._close_input()
            if not self._pending_input:
                # asyncssh reopens the window on resuming, so pausing again before it is empty piles input up.
                self._resuming = True
                self.listener.resume_input()
                self._resuming = False
            if not self._pending_input and self._input is not None:
                self._loop.remove_writer(self._input)
                if self._input_ended and self._terminal is None:
                    self._close_input()
                return

    def _close_input(self) -> None:
        if self._input is not None:
            self._loop.remove_writer(self._input)
            os.close(self._input)
            self._input = None
            self._pending_input.clear()


def name_of_signal(number: int) -> str:
    named = number < 32 and number in signal.valid_signals()
    return signal.Signals(number).name.removeprefix("SIG") if named else str(number)
