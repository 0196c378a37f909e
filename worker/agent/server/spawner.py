"""Starts the built-in server's children, each as its account, and holds the supervised ones by name."""

import os
import subprocess
from collections.abc import Callable

from traforetto.worker.agent.server.accounts import acting_as
from traforetto.worker.agent.server.child import STDERR, Child, Children, Listener
from traforetto.worker.agent.server.control import AS_USER, SWITCHED, encode_status
from traforetto.worker.agent.server.detached import DetachedProcess
from traforetto.worker.agent.server.messages import PlainCommand
from traforetto.worker.agent.server.shells import ShellConfig


class Spawner:
    def __init__(self, shells: ShellConfig) -> None:
        self.shells = shells
        self.detached: dict[str, DetachedProcess] = {}
        self._children = Children()

    def start(
        self,
        listener: Listener,
        command: str,
        terminal: tuple[str, tuple[int, int]] | None = None,
        instead: Callable[[], object] | None = None,
    ) -> Child | None:
        """Start a command line, or tell `listener` why not and return None. `terminal` is its type and size."""
        argv, environment, account, size = self.shells.argv(command), self.shells.environment, None, None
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
        self.shells.enter_workdir()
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
        argv, environment = self.shells.for_one_shell(plain["command"], plain["env"], mark)
        if (workdir := plain["workdir"]) is not None:
            environment["PWD"] = workdir  # as `cd` leaves it, with its links unresolved
        self.shells.enter_workdir()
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
                self.shells.enter_workdir()  # or the server would keep a volume busy
        child.preface = encode_status("ok", str(child.live_pid))
        return self._started(child)

    def release(self, names: list[str]) -> None:
        for name in names:
            if detached := self.detached.pop(name, None):
                detached.release()

    def _started(self, child: Child) -> Child:
        if self.shells.on_start is not None:
            self.shells.on_start()
        return child


def _refuse(listener: Listener, reason: str) -> None:
    listener.output(STDERR, f"{reason}\n".encode())
    listener.ended(126)
