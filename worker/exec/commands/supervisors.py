"""One guest's means of keeping commands, chosen by its SSH server."""

from traforetto.common.tasks import Tasks
from traforetto.worker.agent.server.orders import FIRST_KEEPING_VERSION, SERVER_VERSION
from traforetto.worker.exec import scripts
from traforetto.worker.exec.commands.agent_supervisor import ServerKeeper, server_version
from traforetto.worker.exec.commands.shell_supervisor import LaneKeeper
from traforetto.worker.exec.commands.supervisor import Keeper, Place
from traforetto.worker.ssh.pool import Link


class Keepers:
    def __init__(self, link: Link, tasks: Tasks) -> None:
        self.link = link
        self.tasks = tasks
        self._server = ServerKeeper(link, tasks)
        self._lanes = LaneKeeper(link, tasks)

    async def current(self) -> Keeper:
        """A guest that an older worker started has that one's server."""
        version = server_version(await self.link.primary())
        keeps = self.link.traits.builtin_server and version in (SERVER_VERSION, FIRST_KEEPING_VERSION)
        return self._server if keeps else self._lanes

    def of(self, place: Place) -> Keeper:
        return self._server if place.lane is None else self._lanes

    async def warm_up(self) -> None:
        """Does ahead what a first command or file would wait for."""
        if await self.current() is self._lanes:
            await self._lanes.keep_one_ready()
        await scripts.keep_shell_waiting(self.link)
