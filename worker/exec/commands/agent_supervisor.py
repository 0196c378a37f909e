"""Commands that the built-in SSH server keeps."""

import asyncio
from contextlib import suppress
from itertools import islice

from traforetto.common.api.errors import ApiError
from traforetto.common.tasks import Tasks
from traforetto.worker.agent.server.messages import SHARED_PATH, StartMessage
from traforetto.worker.agent.server.orders import KEPT_BYTES, PREFIX, SERVER_VERSION
from traforetto.worker.exec import scripts
from traforetto.worker.exec.commands.direct import DirectAttachment
from traforetto.worker.exec.commands.shared_channel import SharedChannel, SharedCommand
from traforetto.worker.exec.commands.supervisor import Attachment, CommandHandle, LaunchSpec, Missing
from traforetto.worker.ssh.channel import Channel, ExitStatus
from traforetto.worker.ssh.pool import Connection, SshPool

_RELEASE_AFTER_SECONDS = 1  # unless the next command's start carries the names first
_MAX_NAMES = 4096
_SHARED_SCRIPT_CHARACTERS = 16 * 1024
_SHARED_SECONDS = 0.0002  # what a command's messages cost the loop in the SSH library's callbacks


def server_version(connection: Connection) -> str:
    return str(connection.get_extra_info("server_version")).removeprefix("SSH-2.0-")


class _AgentAttachment(DirectAttachment):
    _told = 0

    @property
    def outcome(self) -> ExitStatus | None:
        return self.channel.outcome if self.channel.output_ended else None

    def stored(self, stdout: int, stderr: int) -> None:
        if stdout + stderr - self._told >= KEPT_BYTES // 4:
            self._told = stdout + stderr
            self.channel.send_signal(f"{PREFIX}stored {stdout} {stderr}")


class AgentSupervisor:
    def __init__(self, ssh: SshPool, tasks: Tasks) -> None:
        self._ssh = ssh
        self._tasks = tasks
        self._wanted: set[str] = set()
        self._done: list[str] = []
        self._timer: asyncio.TimerHandle | None = None
        self._shared = SharedChannel()
        self._opening = asyncio.Lock()

    async def keeps_terminals(self) -> bool:
        return True

    async def reserve(self, name: str, launch: LaunchSpec) -> CommandHandle:
        self._wanted.add(name)
        return CommandHandle(name=name)

    def claim(self, place: CommandHandle) -> None:
        self._wanted.add(place.name)

    async def launch(self, place: CommandHandle, launch: LaunchSpec) -> Attachment:
        if shared := await self._launch_shared(place, launch):
            return shared

        def order(script_bytes: int) -> str:
            done = " ".join(self._take_done())
            return f"{PREFIX}keep {place.name} {script_bytes} {launch.timeout_seconds or 0} {done}"

        return _AgentAttachment(
            await scripts.send_script(self._ssh, launch.script, launch.user, launch.terminal, order)
        )

    async def attach(self, place: CommandHandle, stdout: int, stderr: int) -> Attachment | Missing:
        channel, word, detail = await self._ask(f"attach {place.name} {stdout} {stderr}")
        if word == "ok" and (taken := scripts.number_in(detail)) is not None:
            return _AgentAttachment(channel, taken)
        channel.close()
        return "unstarted" if word == "unknown" and place.pid is None else "gone"

    def release(self, place: CommandHandle, attachment: Attachment | None) -> None:
        if attachment is not None:
            attachment.close()
        self._wanted.discard(place.name)
        self._done.append(place.name)
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_RELEASE_AFTER_SECONDS, self._release_done)

    async def sweep(self) -> None:
        names = islice(await self._release_now(), _MAX_NAMES)
        self._done += [name for name in names if name not in self._wanted and len(name) < 64]
        if self._done:
            await self._release_now()

    async def _launch_shared(self, place: CommandHandle, launch: LaunchSpec) -> SharedCommand | None:
        ssh = self._ssh
        if launch.takes_input or launch.terminal or len(launch.script) > _SHARED_SCRIPT_CHARACTERS:
            return None
        if ssh.waiting_shell is not None and launch.user is None:
            return None
        if server_version(await ssh.primary()) != SERVER_VERSION:
            return None
        line, piped = scripts.line_for(ssh, launch.script, launch.user, None)
        if piped:
            return None
        ssh.drop_waiting_shell()
        async with self._opening:
            if not self._shared.is_open:
                self._shared = await ssh.open_socket(SharedChannel, SHARED_PATH)
        ssh.budget.pacer.add(_SHARED_SECONDS)
        timeout = launch.timeout_seconds or 0
        start = StartMessage(name=place.name, timeout_seconds=timeout, done=self._take_done(), line=line)
        if launch.plain is not None:
            start["plain"] = launch.plain
        return self._shared.start(start)

    def _take_done(self) -> list[str]:
        done, self._done = self._done, []
        return done

    def _release_done(self) -> None:
        self._timer = None
        if self._done and self._ssh.connected:
            self._tasks.spawn(self._release_now(), detached=True)

    async def _release_now(self) -> list[str]:
        """Gives the names that are still kept. What is missed here, the next connection's sweep finds."""
        done = self._take_done()
        with suppress(ApiError):
            channel, _, names = await self._ask(" ".join(["release", *done]))
            channel.close()
            return names.split()
        return []

    async def _ask(self, order: str) -> tuple[Channel, str, str]:
        async with self._ssh.answering_within(scripts.START_SECONDS):
            channel = await self._ssh.start(PREFIX + order)
            try:
                said = await scripts.first_word(channel, None)
            except BaseException:
                channel.close()
                raise
        return channel, said.word, said.detail
