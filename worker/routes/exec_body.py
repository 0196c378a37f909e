"""Reads an exec's body. A large one waits on disk, and its `stdin` stays there until the command reads it."""

import io
import os
import tempfile
from contextlib import AsyncExitStack, closing
from pathlib import Path
from typing import IO

from starlette.requests import Request

from traforetto.common.api import limits
from traforetto.common.api.models import ExecRequest
from traforetto.common.http.gate import Call
from traforetto.common.http.requests import idempotency_of, limited_chunks, new_digest, parse_body
from traforetto.worker.exec.registry import ExecLaunch
from traforetto.worker.host.freeing import close_in_background
from traforetto.worker.routes.stdin_splitter import StdinSplitter
from traforetto.worker.storage.disk import DiskAccount, DiskLedger

_IN_MEMORY_BYTES = 32 * limits.KIB
_STEP_BYTES = 64 * limits.KIB
_PARSED_TIMES_LARGER = 4


class _ChargedFile(io.BufferedRandom):
    """A file with no name, which counts against its client's share of the disk until it is closed."""

    def __init__(self, directory: Path, account: DiskAccount) -> None:
        self._account = account
        super().__init__(tempfile.TemporaryFile(dir=directory, buffering=0), 512)  # noqa: SIM115

    def append(self, data: bytes) -> None:
        self._account.claim(self._account.stored_bytes + len(data))
        self.write(data)

    def close(self) -> None:
        if not self.closed:
            self._account.close()
            last = os.dup(self.fileno())
            try:
                super().close()
            finally:
                close_in_background(last)


class ExecBodies:
    def __init__(self, directory: Path, disk: DiskLedger) -> None:
        self._directory = directory
        self._disk = disk

    async def read(self, request: Request, call: Call, holding: AsyncExitStack) -> ExecLaunch:
        """Parse the body. What that takes of the client's budget is released with `holding`."""
        idempotency = idempotency_of(request, "exec")
        start, file, digest = bytearray(), None, new_digest()
        async for chunk in limited_chunks(request, limits.EXEC_BODY_BYTES):
            if idempotency:
                digest.update(chunk)
            if file is None and len(start) + len(chunk) > _IN_MEMORY_BYTES:
                file = holding.enter_context(self._new_file(call))
                file.append(bytes(start))
                start.clear()
            if file is None:
                start += chunk
            else:
                file.append(chunk)
        launch = ExecLaunch(
            None, idempotency=idempotency, body_digest=digest.hexdigest() if idempotency else ""
        )
        if file is None:
            launch.request = parse_body(bytes(start), ExecRequest)
        else:
            launch.stdin = stdin = self._new_file(call)
            holding.callback(lambda: launch.stdin and launch.stdin.close())  # unless an exec took it over
            with closing(file):
                size = min(file.tell(), limits.COMMAND_BYTES)
                await holding.enter_async_context(call.budget.bodies.hold(_PARSED_TIMES_LARGER * size))
                rest = await _split(file, stdin, call)
                with call.budget.pacer.long_step():
                    launch.request = parse_body(rest, ExecRequest)
            stdin.seek(0)
        return launch

    def _new_file(self, call: Call) -> _ChargedFile:
        return _ChargedFile(self._directory, self._disk.open(call.caller.client_id))


async def _split(body: IO[bytes], stdin: _ChargedFile, call: Call) -> bytes:
    splitter = StdinSplitter(stdin.append)
    body.seek(0)
    while data := body.read(_STEP_BYTES):
        splitter.feed(data)
        await call.budget.pacer.next_step()
    return splitter.finish()
