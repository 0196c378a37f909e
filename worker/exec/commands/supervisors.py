"""One guest's means of keeping commands, chosen by its SSH server."""

from traforetto.common.tasks import Tasks
from traforetto.worker.agent.server.orders import FIRST_KEEPING_VERSION, SERVER_VERSION
from traforetto.worker.exec import scripts
from traforetto.worker.exec.commands.agent_supervisor import AgentSupervisor, server_version
from traforetto.worker.exec.commands.shell_supervisor import ShellSupervisor
from traforetto.worker.exec.commands.supervisor import CommandHandle, CommandSupervisor
from traforetto.worker.ssh.pool import SshPool


class Supervisors:
    def __init__(self, ssh: SshPool, tasks: Tasks) -> None:
        self.ssh = ssh
        self.tasks = tasks
        self._server = AgentSupervisor(ssh, tasks)
        self._lanes = ShellSupervisor(ssh, tasks)

    async def current(self) -> CommandSupervisor:
        """A guest that an older worker started has that one's server."""
        version = server_version(await self.ssh.primary())
        keeps = self.ssh.capabilities.builtin_server and version in (SERVER_VERSION, FIRST_KEEPING_VERSION)
        return self._server if keeps else self._lanes

    def of(self, place: CommandHandle) -> CommandSupervisor:
        return self._server if place.lane is None else self._lanes

    async def warm_up(self) -> None:
        """Does ahead what a first command or file would wait for."""
        if await self.current() is self._lanes:
            await self._lanes.keep_one_ready()
        await scripts.keep_shell_waiting(self.ssh)
