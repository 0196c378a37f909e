"""Supervises commands under stock OpenSSH, with nothing but a POSIX shell and its tools (supervise.sh).

A supervising shell takes a dozen processes to open, so one whose command left nothing behind runs the next too.
"""

import asyncio
import os
from contextlib import suppress
from importlib.resources import files
from shlex import quote

from traforetto.common.api.errors import ApiError
from traforetto.common.api.limits import KIB, MIB
from traforetto.common.tasks import Tasks
from traforetto.worker.agent.signal_tree import signal_script
from traforetto.worker.exec import scripts
from traforetto.worker.exec.commands import supervisor
from traforetto.worker.exec.commands.shell_channel import ShellChannel
from traforetto.worker.exec.commands.supervisor import Attachment, CommandHandle, LaunchSpec, Missing
from traforetto.worker.ssh.deadlines import TurnQueue
from traforetto.worker.ssh.pool import SshPool

_WINDOW_BYTES = 256 * KIB  # with the pipes, well within what a shell's log holds
_LOG = f"{2 * MIB} /dev/shm"
_LONG_LOG = f"{32 * MIB}"  # on disk, and longer than three hops' socket buffers
_MAX_IDLE = 2
_MAX_OPENING = 4
_MAX_RUNS = 1000
_MAX_IDLE_BYTES = 1 * MIB
_CLEAR_SECONDS = 0.5
_WAIT_FOR_CLEAR_SECONDS = 0.05
_LOGIN_SHELL = '"${SHELL:-/bin/sh}"'
_PREFIX = "/.traforetto-"
_KILL_TREE = signal_script('"$tf_leader"', "KILL", '"$tf_mark"')
_SUPERVISE = f"{files(__package__).joinpath('supervise.sh').read_text()}\ntf_kill_tree() {{\n{_KILL_TREE}\n}}"
_FOLLOW = files(__package__).joinpath("reattach.sh").read_text()
# Persistent interpreters have directories of the same form. Only a supervising shell has a `handover`.
_LIST = """
for directory in /dev/shm/.traforetto-* /var/tmp/.traforetto-* /tmp/.traforetto-*; do
    [ ! -p "$directory/handover" ] || echo "$directory"
done
"""
# Background children get a reader that drops their output, and so no SIGPIPE.
_CLOSE = """
cd "$directory" && [ -p quit ] || exit
for stream in out err; do
    exec 3<>$stream 4<$stream 3>&-
    (cd / && trap '' HUP INT QUIT TERM && exec cat) <&4 >/dev/null 2>&1 &
done
exec 4<&-
echo 1<>quit
true 3<>handover
rm -rf "$directory" || { sleep 1; rm -rf "$directory"; }
"""


class ShellSupervisor(supervisor.CommandSupervisor):
    def __init__(self, ssh: SshPool, tasks: Tasks) -> None:
        super().__init__(ssh, tasks)
        self._idle: list[ShellChannel] = []
        self._reserved: dict[str, ShellChannel] = {}
        self._clearing: set[asyncio.Task[None]] = set()
        self._opening = TurnQueue(ssh.deadlines, _MAX_OPENING)
        self._supports_terminals = False

    async def warm_up(self) -> None:
        if shell := await self._open():
            self._idle.append(shell)
        await scripts.keep_shell_waiting(self.ssh)

    async def reserve(self, name: str, launch: LaunchSpec) -> CommandHandle | None:
        if launch.terminal and not await self.supports_terminals():
            return None
        if self._clearing and not self._idle:
            await asyncio.wait(self._clearing, timeout=_WAIT_FOR_CLEAR_SECONDS, return_when="FIRST_COMPLETED")
        while self._idle and not self._idle[-1].open:
            self._close(self._idle.pop())
        shell = self._idle.pop() if self._idle else await self._open()
        if shell is None:
            return None
        self._reserved[name] = shell
        return CommandHandle(
            name=name, lane=shell.directory, stdout=shell.offsets["stdout"], stderr=shell.offsets["stderr"]
        )

    def claim(self, handle: CommandHandle) -> None:
        self._wanted.add(_name_of(handle.lane or ""))

    async def launch(self, handle: CommandHandle, launch: LaunchSpec) -> Attachment:
        script = launch.script
        line, piped = scripts.line_for(self.ssh, script, launch.user, launch.terminal)
        if piped and not launch.takes_input:
            line, piped = scripts.line_for(self.ssh, f"exec </dev/null\n{script}", launch.user, None)
        shell = self._reserved[handle.name]
        await shell.run(handle.name, launch, line, piped)
        return shell

    async def attach(self, handle: CommandHandle, stdout: int, stderr: int) -> Attachment | Missing:
        assert handle.lane is not None
        if (earlier := self._reserved.pop(handle.name, None)) is not None:
            earlier.close()
            if earlier.unstarted:
                return "unstarted"
            if earlier.ended_by_guest and not earlier.runs:  # a follower, which found no more
                return "gone"
        script = f"directory={quote(handle.lane)} name={handle.name} out={stdout:d} err={stderr:d}\n{_FOLLOW}"
        channel, status = await scripts.start_script(self.ssh, script, window_bytes=_WINDOW_BYTES)
        if status.word != "ok":
            channel.close()
            return "unstarted" if status.word == "unstarted" and handle.pid is None else "gone"
        shell = self._reserved[handle.name] = ShellChannel(self.ssh, channel, handle.lane, (stdout, stderr))
        shell.expect(handle.name)
        return shell

    def release(self, handle: CommandHandle, attachment: Attachment | None) -> None:
        shell = self._reserved.pop(handle.name, None)
        if shell and shell.reusable and shell.outcome:
            self._clearing.add(task := self.tasks.spawn(self._reuse(shell), detached=True))
            task.add_done_callback(self._clearing.discard)
        else:
            self._close(shell or handle.lane or "")

    async def sweep(self) -> None:
        with suppress(ApiError):
            listed = await scripts.run_script(self.ssh, _LIST, scripts.START_SECONDS)
            for directory in listed.stdout.decode(errors="replace").splitlines():
                if _is_shell_directory(directory) and _name_of(directory) not in self._wanted:
                    await self._remove(directory)

    async def _open(self) -> ShellChannel | None:
        name = os.urandom(8).hex()
        log = _LONG_LOG if self.ssh.capabilities.buffers_output else _LOG
        self._wanted.add(name)
        channel = shell = None
        try:
            async with self.ssh.responding_within(scripts.START_SECONDS), self._opening.taken():
                channel = await self.ssh.start("exec /bin/sh -s supervisor", window_bytes=_WINDOW_BYTES)
                self._opening.note_progress()  # that may have taken a login
                script = f"{scripts.PRELUDE}\n{_SUPERVISE}\ntf_open {name} {_LOGIN_SHELL} {log}\n"
                await channel.write(script.encode())
                status = await scripts.read_status(channel, None)
                directory = status.detail
                if status.word == "ok" and _is_shell_directory(directory) and _name_of(directory) == name:
                    opened = ShellChannel(self.ssh, channel, directory)
                    shell = opened if await opened.until_clear(name, first=True) else None
        finally:
            if shell is None:
                self._wanted.discard(name)
                if channel is not None:
                    channel.close()
        return shell

    async def _reuse(self, shell: ShellChannel) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLEAR_SECONDS):
                clear = await shell.until_clear(_name_of(shell.directory))
            worn = shell.runs >= _MAX_RUNS or sum(shell.offsets.values()) > _MAX_IDLE_BYTES
            if clear and not worn and len(self._idle) < _MAX_IDLE:
                return self._idle.append(shell)
        return self._close(shell)

    def _close(self, shell: ShellChannel | str) -> None:
        directory = shell if isinstance(shell, str) else shell.directory
        if isinstance(shell, ShellChannel):
            shell.close()
        self._wanted.discard(_name_of(directory))
        if self.ssh.connected:  # or the next connection's sweep does it
            self.tasks.spawn(self._remove(directory), detached=True)

    async def _remove(self, directory: str) -> None:
        script = f"directory={quote(directory)}\n{_CLOSE}"
        with suppress(ApiError):
            if self.ssh.connected:
                await scripts.run_script(self.ssh, script, scripts.START_SECONDS)

    async def supports_terminals(self) -> bool:
        """Whether the guest has util-linux's `script`, which makes a terminal that outlasts its connection."""
        if not self._supports_terminals:
            found = await scripts.run_script(self.ssh, "exec script -V </dev/null", scripts.START_SECONDS)
            self._supports_terminals = b"util-linux" in found.stdout
        return self._supports_terminals


def _name_of(directory: str) -> str:
    return directory.rpartition(_PREFIX)[2]


def _is_shell_directory(directory: str) -> bool:
    """Check a path that the guest chose."""
    base, _, name = directory.rpartition(_PREFIX)
    return base in ("/dev/shm", "/var/tmp", "/tmp") and len(name) == 16 and name.isascii() and name.isalnum()
