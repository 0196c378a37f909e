"""Watching a directory of a sandbox for changes, in the client."""

from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from dataclasses import dataclass
from typing import Literal

from typing_extensions import Self

from traforetto import errors
from traforetto.client.execs import AsyncExec


@dataclass(frozen=True)
class FileEvent:
    type: Literal["create", "write", "remove", "rename", "chmod"]
    """A move is `rename` of the old name, and `create` of the new."""
    name: str
    """The path from the watched folder."""


class AsyncWatch:
    """A watch on a directory's changes. Leaving an `async with` block ends it."""

    def __init__(self, running: AsyncExec) -> None:
        self.id = running.id
        self._running = running

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *failure: object) -> None:
        await self._running._transport.runtime.shielded(self.close())

    async def events(self) -> AsyncGenerator[FileEvent, None]:
        """Yield each change, until the watch is closed or times out, or the directory goes."""
        async with aclosing(self._running._records()) as records:
            async for record in records:
                if record["type"] != "ready":
                    yield FileEvent(record["type"], str(record.get("name")))
        if (await self._running.info()).exit_code == 1:
            raise errors.FileError((await self._running.wait(max_output_bytes=500)).stderr.strip())

    async def close(self) -> None:
        with suppress(errors.NotFoundError):
            await self._running.kill()
