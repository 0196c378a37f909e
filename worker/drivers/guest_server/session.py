"""One SSH session, run as a child process on pipes or a terminal."""

import asyncio
import fcntl
import os
import signal
import struct
import subprocess
import termios
from contextlib import suppress
from functools import partial

import asyncssh

from traforetto.worker.drivers.guest_server.sftp import become_sftp_server
from traforetto.worker.drivers.guest_server.shells import Shells

_USUAL_PIPE_BYTES = 64 * 1024
_READ_BYTES = 256 * 1024
_DRAIN_BYTES = 1024 * 1024  # the most that a pipe can be made to hold
# Output waits this long at first, so that all of a short command's goes out together with its exit.
_SHORT_COMMAND_SECONDS = 0.002


class Children:
    """Reaps every child. As a namespace's first process, the server also inherits all orphans."""

    def __init__(self) -> None:
        self._sessions: dict[int, ProcessSession] = {}
        asyncio.get_running_loop().add_signal_handler(signal.SIGCHLD, self._reap)

    def watch(self, pid: int, session: "ProcessSession") -> None:
        self._sessions[pid] = session

    def _reap(self) -> None:
        with suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if session := self._sessions.pop(ended[0], None):
                    session.process_ended(os.waitstatus_to_exitcode(ended[1]))


class ProcessSession(asyncssh.SSHServerSession[bytes]):
    def __init__(self, children: Children, shells: Shells) -> None:
        self._loop = asyncio.get_running_loop()
        self._children = children
        self._shells = shells
        self._process: subprocess.Popen[bytes] | None = None
        self._outputs: dict[int, int | None] = {}
        self._input: int | None = None
        self._pending_input = bytearray()
        self._input_ended = False
        self._resuming = False
        self._terminal: int | None = None
        self._forwarding = True
        self._first_read: asyncio.TimerHandle | None = None

    def connection_made(self, chan: asyncssh.SSHServerChannel[bytes]) -> None:
        self._channel = chan

    def shell_requested(self) -> bool:
        return True

    def exec_requested(self, command: str) -> bool:
        return True

    def subsystem_requested(self, subsystem: str) -> bool:
        return subsystem == "sftp" and self._channel.get_terminal_type() is None

    def session_started(self) -> None:
        argv = self._shells.argv(self._channel.get_command())
        self._shells.enter_workdir()
        try:
            self._spawn(argv)
        except (OSError, subprocess.SubprocessError) as error:
            self._channel.write_stderr(f"cannot start {argv[0]}: {error}\n".encode())
            self._channel.exit(126)

    def _spawn(self, argv: list[str]) -> None:
        environment = dict(self._shells.environment)
        theirs: list[int] = []
        try:
            if term := self._channel.get_terminal_type():
                self._terminal, device = os.openpty()
                theirs.append(device)
                self._outputs[self._terminal] = None
                self._input = os.dup(self._terminal)
                self.terminal_size_changed(*self._channel.get_terminal_size())
                environment["TERM"] = term
                process = subprocess.Popen(argv, env=environment, preexec_fn=partial(os.login_tty, device))
            else:
                stdin, self._input = os.pipe()
                theirs.append(stdin)
                for datatype in (None, asyncssh.EXTENDED_DATA_STDERR):
                    ours, write_end = os.pipe()
                    theirs.append(write_end)
                    self._outputs[ours] = datatype
                sftp = partial(become_sftp_server, self._channel, self._shells)
                process = subprocess.Popen(
                    argv,
                    env=environment,
                    stdin=stdin,
                    stdout=theirs[1],
                    stderr=theirs[2],
                    start_new_session=True,
                    preexec_fn=sftp if self._channel.get_subsystem() else None,
                )
        finally:
            for descriptor in theirs:
                os.close(descriptor)
            for kept in (*self._outputs, self._input):
                if kept is not None:
                    os.set_blocking(kept, False)
            self._first_read = self._loop.call_later(_SHORT_COMMAND_SECONDS, self.resume_writing)
        self._process = process
        self._children.watch(process.pid, self)

    def process_ended(self, code: int) -> None:
        """Ends the session with all that the command wrote, whatever its background children go on to do."""
        if self._process is not None:
            self._process.returncode = code
        for descriptor in list(self._outputs):
            left = _DRAIN_BYTES
            while left > 0 and (count := self._forward(descriptor)):
                left -= count
        if self._forwarding:
            self._channel.write_eof()  # or the worker would ask whether more is coming
            if code >= 0:
                self._channel.exit(code)
            else:
                self._channel.exit_with_signal(_signal_name(-code))
        self._let_go()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._terminal is not None and self._process and self._process.returncode is None:
            self._close_output(self._terminal)  # a hang-up, as when a terminal's window closes
        self._let_go()

    def _let_go(self) -> None:
        # Reading on, into nothing, spares the processes that are left a SIGPIPE.
        self._forwarding = False
        self._close_input()
        self.resume_writing()

    def pause_writing(self) -> None:
        if self._forwarding:
            for descriptor in self._outputs:
                self._loop.remove_reader(descriptor)

    def resume_writing(self) -> None:
        if self._first_read is not None:
            self._first_read.cancel()
            self._first_read = None
        for descriptor in self._outputs:
            self._loop.add_reader(descriptor, self._forward, descriptor)

    def _forward(self, descriptor: int) -> int:
        try:
            data = os.read(descriptor, _READ_BYTES)
        except BlockingIOError:
            return 0
        except OSError:
            data = b""  # a terminal ends with EIO
        if not data:
            self._close_output(descriptor)
        elif self._forwarding:
            if len(data) == _USUAL_PIPE_BYTES:
                # Only for a busy pipe, as all guests share the kernel's allowance for one user.
                with suppress(OSError, AttributeError):
                    if fcntl.fcntl(descriptor, fcntl.F_GETPIPE_SZ) < _READ_BYTES:
                        fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _READ_BYTES)
            with suppress(BrokenPipeError):
                self._channel.write(data, self._outputs[descriptor])
        return len(data)

    def _close_output(self, descriptor: int) -> None:
        self._loop.remove_reader(descriptor)
        del self._outputs[descriptor]
        os.close(descriptor)
        if descriptor == self._terminal:
            self._terminal = None

    def data_received(self, data: bytes, datatype: asyncssh.DataType) -> None:
        if self._input is not None:
            self._pending_input += data
            if not self._resuming:
                self._feed()

    def eof_received(self) -> bool:
        self._input_ended = True
        if not self._resuming:
            self._feed()
        return True

    def _feed(self) -> None:
        while self._input is not None:
            try:
                if self._pending_input:
                    del self._pending_input[: os.write(self._input, self._pending_input)]
            except BlockingIOError:
                self._channel.pause_reading()
                self._loop.add_writer(self._input, self._feed)
                return
            except OSError:
                self._close_input()
            if not self._pending_input:
                self._take_held_input()
            if not self._pending_input and self._input is not None:
                self._loop.remove_writer(self._input)
                if self._input_ended and self._channel.get_terminal_type() is None:
                    self._close_input()
                return

    def _take_held_input(self) -> None:
        # asyncssh reopens the window on resuming, so pausing again before it is empty would pile input up.
        self._resuming = True
        self._channel.resume_reading()
        self._resuming = False

    def _close_input(self) -> None:
        if self._input is not None:
            self._loop.remove_writer(self._input)
            os.close(self._input)
            self._input = None
            self._pending_input.clear()

    def terminal_size_changed(self, width: int, height: int, pixwidth: int, pixheight: int) -> None:
        if self._terminal is not None:
            size = struct.pack("HHHH", min(height, 0xFFFF), min(width, 0xFFFF), 0, 0)
            fcntl.ioctl(self._terminal, termios.TIOCSWINSZ, size)

    def signal_received(self, signal_name: str) -> None:
        number = getattr(signal, f"SIG{signal_name}", None)
        if self._process and self._process.returncode is None and isinstance(number, signal.Signals):
            with suppress(OSError):
                os.killpg(self._process.pid, number)


def _signal_name(number: int) -> str:
    try:
        return signal.Signals(number).name.removeprefix("SIG")
    except ValueError:
        return str(number)
