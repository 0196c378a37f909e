"""Operations on a sandbox's files and its log, and access to its guest for sockets and ports."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager, nullcontext
from typing import TypeVar

from traforetto.common.api import models
from traforetto.common.api.errors import ApiError
from traforetto.common.http.gate import Call
from traforetto.worker.exec.log_reader import Lines
from traforetto.worker.files import guest_files
from traforetto.worker.metrics import WorkerMetrics
from traforetto.worker.sandboxes.registry import SandboxRegistry
from traforetto.worker.sandboxes.sandbox import Sandbox

Q = TypeVar("Q", bound=models.FileQuery)


class GuestOperations:
    def __init__(self, sandboxes: SandboxRegistry, metrics: WorkerMetrics) -> None:
        self._sandboxes = sandboxes
        self._metrics = metrics

    def awake(self, call: Call) -> AbstractAsyncContextManager[Sandbox]:
        """The sandbox, woken if need be, and kept awake for as long as the block runs."""
        return self._sandboxes.get(call.sandbox_id).use()

    @asynccontextmanager
    async def for_socket(self, call: Call, session: str | None) -> AsyncIterator[Sandbox]:
        """As `awake`, except that following a resumable exec wakes nothing, or each reconnect would end a sleep."""
        lifecycle = self._sandboxes.get(call.sandbox_id)
        sandbox = lifecycle.sandbox
        known = sandbox.execs.history.find(exec_id=session) if session else None
        with sandbox.in_use():
            async with nullcontext() if known and known.resumable else lifecycle.use():
                yield sandbox

    @asynccontextmanager
    async def _writing(self, call: Call) -> AsyncIterator[Sandbox]:
        """As `awake`, and reports a disk image that a full host made read-only as that, not as a lack of rights."""
        async with self.awake(call) as sandbox:
            try:
                yield sandbox
            except ApiError as error:
                image = sandbox.guest.disk_image
                if (
                    error.code == "permission_denied"
                    and image
                    and await asyncio.to_thread(image.is_read_only)
                ):
                    message = "the sandbox's disk turned read-only when its worker's disk filled; restart it"
                    raise ApiError("disk_full", message) from None
                raise

    async def upload(
        self, call: Call, query: models.UploadQuery, chunks: AsyncIterator[bytes], size: int | None
    ) -> models.Upload:
        async with self._writing(call) as sandbox:
            with self._metrics.span("upload") as span:
                upload = await guest_files.upload(sandbox.guest.ssh, _with_user(query, sandbox), chunks, size)
                span.set_attribute("size", upload.size)
        return upload

    async def download(self, call: Call, query: models.FileQuery) -> AsyncGenerator[bytes, None]:
        async with (
            self.awake(call) as sandbox,
            aclosing(guest_files.download(sandbox.guest.ssh, _with_user(query, sandbox))) as content,
        ):
            async for chunk in content:
                yield chunk

    async def entries(
        self, call: Call, query: models.DirectoryQuery
    ) -> AsyncGenerator[list[models.FileEntry], None]:
        async with (
            self.awake(call) as sandbox,
            aclosing(guest_files.list_directory(sandbox.guest.ssh, _with_user(query, sandbox))) as batches,
        ):
            async for batch in batches:
                yield batch

    async def remove_file(self, call: Call, query: models.RemoveQuery) -> None:
        async with self._writing(call) as sandbox:
            await guest_files.remove(sandbox.guest.ssh, _with_user(query, sandbox))

    async def stat_file(self, call: Call, query: models.FileQuery) -> models.FileInfo:
        async with self.awake(call) as sandbox:
            return await guest_files.stat(sandbox.guest.ssh, _with_user(query, sandbox))

    async def make_directory(self, call: Call, query: models.UploadQuery) -> models.FileInfo:
        async with self._writing(call) as sandbox:
            return await guest_files.make_directory(sandbox.guest.ssh, _with_user(query, sandbox))

    async def move_file(self, call: Call, query: models.MoveQuery) -> models.FileInfo:
        async with self._writing(call) as sandbox:
            return await guest_files.move(sandbox.guest.ssh, _with_user(query, sandbox))

    async def log(self, call: Call, query: models.LogsQuery) -> AsyncGenerator[Lines | int | None, None]:
        """Lines, None each time that it has caught up, and last the exit code if there is one."""
        sandbox = self._sandboxes.get(call.sandbox_id).sandbox

        def following() -> bool:
            record = sandbox.record
            may_print = record.command is not None and record.exit_code is None
            ended = sandbox.gone or record.state in ("stopped", "error")
            return query.follow and may_print and not ended

        async for lines in sandbox.main.lines(following, query.tail):
            yield lines
        if sandbox.record.exit_code is not None:
            yield sandbox.record.exit_code


def _with_user(query: Q, sandbox: Sandbox) -> Q:
    query.user = query.user or sandbox.record.user
    return query
