"""Routes that start commands and poll their frames."""

import io
import os
import tempfile
from contextlib import AsyncExitStack, closing
from pathlib import Path
from typing import IO

from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.api import limits, models
from traforetto.common.http import requests
from traforetto.common.http.gate import Call
from traforetto.common.http.responses import json_response, no_content
from traforetto.worker.exec.execution import OutputPage
from traforetto.worker.exec.registry import ExecLaunch
from traforetto.worker.host.freeing import close_in_background
from traforetto.worker.operations.execs import ExecOperations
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


class ExecRoutes:
    def __init__(self, operations: ExecOperations, directory: Path, disk: DiskLedger) -> None:
        self._operations = operations
        self._directory = directory
        self._disk = disk

    async def start_exec(self, request: Request, call: Call) -> Response:
        wait = requests.read_query(request, models.ExecQuery).wait
        async with AsyncExitStack() as until_started:
            launch = await self._read_launch(request, call, until_started)
            info, page = await self._operations.start(call, launch, wait, until_started.aclose)
        return _started(info, page)

    async def run_code(self, request: Request, call: Call) -> Response:
        wait = requests.read_query(request, models.ExecQuery).wait
        key = requests.idempotency_of(request, "code")
        body = await requests.read_bytes(request, call)
        wanted = requests.parse_body(body, models.CodeRequest)
        return _started(*await self._operations.start_code(call, wanted, wait, key, requests.digest(body)))

    async def read_frames(self, request: Request, call: Call) -> Response:
        page = await self._operations.frames(call, requests.read_query(request, models.FramesQuery))
        return json_response(b"{" + _fields(page))

    async def write_stdin(self, request: Request, call: Call) -> Response:
        query = requests.read_query(request, models.StdinQuery)
        key = requests.idempotency_of(request, "stdin")
        await self._operations.write(call, query, requests.body_chunks(request), key)
        return no_content()

    async def _read_launch(self, request: Request, call: Call, holding: AsyncExitStack) -> ExecLaunch:
        """Parse an exec's body. A large one waits on disk, and its `stdin` stays there until the command reads it.

        What that takes of the client's budget is released with `holding`.
        """
        idempotency = requests.idempotency_of(request, "exec")
        start, file, digest = bytearray(), None, requests.new_digest()
        async for chunk in requests.limited_chunks(request, limits.EXEC_BODY_BYTES):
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
            launch.request = requests.parse_body(bytes(start), models.ExecRequest)
        else:
            launch.stdin = stdin = self._new_file(call)
            holding.callback(lambda: launch.stdin and launch.stdin.close())  # unless an exec took it over
            with closing(file):
                size = min(file.tell(), limits.COMMAND_BYTES)
                await holding.enter_async_context(call.budget.bodies.hold(_PARSED_TIMES_LARGER * size))
                rest = await _split(file, stdin, call)
                with call.budget.pacer.long_step():
                    launch.request = requests.parse_body(rest, models.ExecRequest)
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


def _started(info: models.Exec, page: OutputPage | None) -> Response:
    if page is None:
        return json_response(info, 202)
    return json_response(info.model_dump_json().encode()[:-1] + b"," + _fields(page), 202)


def _fields(page: OutputPage) -> bytes:
    done = b"true" if page.done else b"false"
    return b'"frames":[%b],"next_cursor":%d,"done":%b}' % (b",".join(page.frames), page.next_cursor, done)
