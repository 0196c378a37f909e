"""One SSH session of the built-in server. It runs a command, or serves one of the requests in control.py."""

import signal
from contextlib import suppress
from functools import partial

import asyncssh

from traforetto.worker.agent.server.child import STDERR, STDOUT, Child, name_of_signal
from traforetto.worker.agent.server.control import AS_USER, PREFIX, encode_status
from traforetto.worker.agent.server.detached import DetachedProcess
from traforetto.worker.agent.server.sftp import become_sftp_server
from traforetto.worker.agent.server.spawner import Spawner


class ProcessSession(asyncssh.SSHServerSession[bytes]):
    def __init__(self, spawner: Spawner) -> None:
        self._spawner = spawner
        self._child: Child | None = None
        self._detached: DetachedProcess | None = None

    def connection_made(self, chan: asyncssh.SSHServerChannel[bytes]) -> None:
        self._channel = chan

    def exec_requested(self, command: str) -> bool:
        return True

    def subsystem_requested(self, subsystem: str) -> bool:
        return subsystem == "sftp" and self._channel.get_terminal_type() is None

    def session_started(self) -> None:
        command = self._channel.get_command() or ""  # a subsystem has none
        if not command.startswith(PREFIX) or command.startswith(AS_USER):
            return self._spawn(command, None)
        request, _, command = command.removeprefix(PREFIX).partition("\n")
        verb, *words = request.split()
        if verb == "keep":
            return self._spawn(command, words)
        if verb == "attach":
            return self._attach(words[0], [*map(int, words[1:3])])
        self._spawner.release(words)
        self._say("ok", *self._spawner.detached)
        return self.ended(0)

    def _spawn(self, command: str, keep: list[str] | None) -> None:
        term = self._channel.get_terminal_type()
        terminal = (term, self._channel.get_terminal_size()[:2]) if term else None
        sftp = partial(become_sftp_server, self._channel, self._spawner.shells)
        self._child = self._spawner.start(
            self, command, terminal, sftp if self._channel.get_subsystem() else None
        )
        if self._child is not None and keep is not None:
            self._keep(self._child, keep)

    def _keep(self, child: Child, words: list[str]) -> None:
        name, script_bytes, timeout_seconds, *done = words
        self._spawner.release(done)
        if child.live_pid:
            self._detached = DetachedProcess(name, child, self, int(script_bytes), float(timeout_seconds))
            self._spawner.detached[name] = self._detached

    def _attach(self, name: str, offsets: list[int]) -> None:
        detached = self._spawner.detached.get(name)
        if detached is not None and detached.input_bytes < 0:
            detached.child.send_signal(signal.SIGKILL)
            self._spawner.release([name])
        if detached is None or detached.input_bytes < 0 or not detached.holds(offsets):
            self._say("gone" if name in self._spawner.detached else "unknown")
            return self.ended(0)
        self._say("ok", str(detached.input_bytes))
        self._detached, self._child = detached, detached.child
        detached.stored(offsets)
        return detached.attach(self)

    def _say(self, *words: str) -> None:
        self.output(STDOUT, encode_status(*words))

    @property
    def _own_child(self) -> Child | None:
        """The child of this session, or None once a later session has taken it over."""
        return self._child if self._detached is None or self._detached.session is self else None

    def output(self, stream: int, data: bytes) -> None:
        with suppress(BrokenPipeError):
            self._channel.write(data, asyncssh.EXTENDED_DATA_STDERR if stream == STDERR else None)

    def ended(self, code: int) -> None:
        self._channel.write_eof()  # or the worker would ask whether more is coming
        if code >= 0:
            self._channel.exit(code)
        else:
            self._channel.exit_with_signal(name_of_signal(-code))

    def pause_input(self) -> None:
        self._channel.pause_reading()

    def resume_input(self) -> None:
        self._channel.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        if (child := self._own_child) is None:
            return
        if self._detached is None:
            child.abandon()
        else:
            self._detached.detach()

    def pause_writing(self) -> None:
        if self._child is not None and self._detached is None:  # a detached one has a bound of its own
            self._child.pause()

    def resume_writing(self) -> None:
        if self._child is not None and self._detached is None:
            self._child.resume()

    def data_received(self, data: bytes, datatype: asyncssh.DataType) -> None:
        if child := self._own_child:
            child.give(data)

    def eof_received(self) -> bool:
        if child := self._own_child:
            child.end_input()
        return True

    def terminal_size_changed(self, width: int, height: int, pixwidth: int, pixheight: int) -> None:
        if child := self._own_child:
            child.resize(width, height)

    def signal_received(self, signal_name: str) -> None:
        if (child := self._own_child) is None:
            return
        verb, *words = signal_name.removeprefix(PREFIX).split() or [""]
        if verb == "keep":
            self._keep(child, words)
        elif verb == "stored" and self._detached is not None:
            self._detached.stored([*map(int, words)])
        elif isinstance(number := getattr(signal, f"SIG{signal_name}", None), signal.Signals):
            child.send_signal(number)
