"""Commands that the built-in SSH server keeps."""

import asyncio
from contextlib import suppress
from itertools import islice

from traforetto.common.errors import ApiError
from traforetto.common.tasks import Tasks
from traforetto.worker.drivers.guest_server.keeping import KEPT_BYTES, PREFIX
from traforetto.worker.guest_io import shell
from traforetto.worker.guest_io.channel import Channel, Outcome
from traforetto.worker.guest_io.commands.direct import Direct
from traforetto.worker.guest_io.commands.keeper import Attachment, Launch, Missing, Place
from traforetto.worker.guest_io.link import Link

_RELEASE_AFTER_SECONDS = 1  # unless the next command's start carries the names first
_MOST_NAMES = 4096


class _Served(Direct):
    _told = 0

    @property
    def outcome(self) -> Outcome | None:
        return self.channel.outcome if self.channel.output_ended else None

    def stored(self, stdout: int, stderr: int) -> None:
        if stdout + stderr - self._told >= KEPT_BYTES // 4:
            self._told = stdout + stderr
            self.channel.send_signal(f"{PREFIX}stored {stdout} {stderr}")


class ServerKeeper:
    def __init__(self, link: Link, tasks: Tasks) -> None:
        self._link = link
        self._tasks = tasks
        self._wanted: set[str] = set()
        self._done: list[str] = []
        self._timer: asyncio.TimerHandle | None = None

    async def keeps_terminals(self) -> bool:
        return True

    async def reserve(self, name: str, launch: Launch) -> Place:
        self._wanted.add(name)
        return Place(name=name)

    def claim(self, place: Place) -> None:
        self._wanted.add(place.name)

    async def launch(self, place: Place, launch: Launch) -> Attachment:
        def order(script_bytes: int) -> str:
            done, self._done = " ".join(self._done), []
            return f"{PREFIX}keep {place.name} {script_bytes} {launch.timeout_seconds or 0} {done}"

        return _Served(
            await shell.send_script(self._link, launch.script, launch.user, launch.terminal, order)
        )

    async def attach(self, place: Place, stdout: int, stderr: int) -> Attachment | Missing:
        channel, word, detail = await self._ask(f"attach {place.name} {stdout} {stderr}")
        if word == "ok" and (taken := shell.number_in(detail)) is not None:
            return _Served(channel, taken)
        channel.close()
        return "unstarted" if word == "unknown" and place.pid is None else "gone"

    def release(self, place: Place, attachment: Attachment | None) -> None:
        if attachment is not None:
            attachment.close()
        self._wanted.discard(place.name)
        self._done.append(place.name)
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_RELEASE_AFTER_SECONDS, self._release_done)

    async def sweep(self) -> None:
        names = islice(await self._release_now(), _MOST_NAMES)
        self._done += [name for name in names if name not in self._wanted and len(name) < 64]
        if self._done:
            await self._release_now()

    def _release_done(self) -> None:
        self._timer = None
        if self._done and self._link.connected:
            self._tasks.spawn(self._release_now(), detached=True)

    async def _release_now(self) -> list[str]:
        """Gives the names that are still kept. What is missed here, the next connection's sweep finds."""
        done, self._done = self._done, []
        with suppress(ApiError):
            channel, _, names = await self._ask(" ".join(["release", *done]))
            channel.close()
            return names.split()
        return []

    async def _ask(self, order: str) -> tuple[Channel, str, str]:
        async with self._link.answering_within(shell.START_SECONDS):
            channel = await self._link.start(PREFIX + order)
            try:
                said = await shell.first_word(channel, None)
            except BaseException:
                channel.close()
                raise
        return channel, said.word, said.detail
