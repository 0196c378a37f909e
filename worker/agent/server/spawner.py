"""Starts the built-in server's children, each as its account, and holds the supervised ones by name."""

import os
import subprocess
from collections.abc import Callable
from contextlib import suppress

from traforetto.worker.agent.server.accounts import acting_as
from traforetto.worker.agent.server.child import STDERR, Child, Children, Listener
from traforetto.worker.agent.server.control import AS_USER, SWITCHED, encode_status
from traforetto.worker.agent.server.detached import DetachedProcess
from traforetto.worker.agent.server.messages import PlainCommand
from traforetto.worker.agent.server.shells import ShellConfig
from traforetto.worker.agent.signal_tree import marking_script

_PRELUDE = "_tf_limits"


class Spawner:
    def __init__(self, shells: ShellConfig) -> None:
        self.shells = shells
        self.detached: dict[str, DetachedProcess] = {}
        self._children = Children()
        self._limits = shells.limits.as_script() if shells.limits else ""

    def start(
        self,
        listener: Listener,
        command: str,
        terminal: tuple[str, tuple[int, int]] | None = None,
        instead: Callable[[], object] | None = None,
    ) -> Child | None:
        """Start a command line, or tell `listener` why not and return None. `terminal` is its type and size."""
        argv = ["/bin/sh", "-c", self._limits + command]
        environment, account, size = self.shells.environment, None, None
        if (accounts := self.shells.accounts) is not None:
            account = accounts.usual
            if command.startswith(AS_USER):
                if (wanted := accounts.named(command.removeprefix(AS_USER).partition("\n")[0])) is None:
                    _refuse(listener, "the guest has no such account")
                    return None
                if wanted.uid != account.uid:
                    environment = {**environment, **wanted.environment}
                account, argv = wanted, [*argv, SWITCHED]
        if terminal is not None:
            environment, size = {**environment, "TERM": terminal[0]}, terminal[1]
        self._enter_workdir()
        child = Child(listener)
        try:
            with acting_as(account):
                child.spawn(self._children, argv, environment, size, instead)
        except (OSError, subprocess.SubprocessError) as error:
            child.abandon()
            _refuse(listener, f"cannot start {argv[0]}: {error}")
            return None
        return self._started(child)

    def start_plain(self, listener: Listener, plain: PlainCommand, mark: int) -> Child | None:
        """Start a command with no script, and print its `ok` for it. None means that a script should try instead."""
        # The shell limits and marks itself on the command's own first line, so errors give the right line numbers.
        prelude = f"{self._limits}{marking_script(mark)}; unset {_PRELUDE}"
        argv = ["/bin/sh", "-c", f'eval "${_PRELUDE}"; {plain["command"]}', "sh"]
        environment = {**self.shells.environment, **plain["env"], _PRELUDE: prelude}
        if (workdir := plain["workdir"]) is not None:
            environment["PWD"] = workdir  # as `cd` leaves it, with its links unresolved
        self._enter_workdir()
        child = Child(listener)
        try:
            with acting_as(self.shells.accounts.usual if self.shells.accounts else None):
                if workdir is not None:
                    os.chdir(workdir)
                child.spawn(self._children, argv, environment)
        except (OSError, ValueError, subprocess.SubprocessError):
            child.abandon()
            return None
        finally:
            if workdir is not None:
                self._enter_workdir()  # or the server would keep a volume busy
        child.preface = encode_status("ok", str(child.live_pid))
        return self._started(child)

    def release(self, names: list[str]) -> None:
        for name in names:
            if detached := self.detached.pop(name, None):
                detached.release()

    def _enter_workdir(self) -> None:
        """Enter the default directory. Each command needs this, as the last may have replaced the directory."""
        with suppress(OSError):
            os.chdir(self.shells.workdir)

    def _started(self, child: Child) -> Child:
        if self.shells.on_start is not None:
            self.shells.on_start()
        return child


def _refuse(listener: Listener, reason: str) -> None:
    listener.output(STDERR, f"{reason}\n".encode())
    listener.ended(126)
