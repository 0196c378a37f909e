"""Execs, in the client: starting a command in a sandbox, and reading its frames by polling or by WebSocket."""

import codecs
import json
import os
from collections import deque
from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import aclosing, suppress
from dataclasses import replace
from typing import Any, TypedDict

from pybase64 import b64decode, b64encode
from pydantic_core import from_json

from traforetto import errors
from traforetto.client.results import Output, Result
from traforetto.client.transport.transport import SLOW_SECONDS, ApiCall, Transport, new_idempotency_key
from traforetto.common.api import limits, models

Command = str | Sequence[str | os.PathLike[str]]
Frame = dict[str, Any]
MAX_OUTPUT_BYTES = 64 * limits.MIB
_WAIT_SECONDS = 30
_INLINE_STDIN_BYTES = 16 * limits.MIB


class ExecOptions(TypedDict, total=False):
    env: Mapping[str, str] | None
    workdir: str | os.PathLike[str] | None
    user: str | None
    timeout_seconds: float | None
    tty: bool
    rows: int
    cols: int
    shell_id: str | None
    resumable: bool
    if_prepared: bool


class AsyncExec:
    """A command in a sandbox. It runs on whether or not anybody follows it."""

    def __init__(self, transport: Transport, exec_id: str, pid: int | None = None, cursor: int = 0) -> None:
        if not (exec_id.isascii() and exec_id.replace("_", "").isalnum()):
            raise errors.InvalidRequestError(f"{exec_id!r} is not the id of an exec")
        self.id = exec_id
        self.pid = pid
        """Its process id in the guest. For an exec that was attached, `info` has it."""
        self._transport = transport
        self._path = f"/exec/{exec_id}"
        self.cursor = cursor
        """Where its output has been read to. `attach` can go on from there."""
        self.ending: Result | None = None
        """How it ended, without its output, once that has been seen."""
        self._first_page: Frame | None = None
        self._lines: deque[bytearray] = deque()
        self._unfinished = bytearray()
        self._decoders = {
            name: codecs.getincrementaldecoder("utf-8")("replace") for name in ("stdout", "stderr")
        }

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.id}>"

    async def info(self) -> models.Exec:
        """Fetch its state, with the exit code once there is one."""
        return await self._transport.get(models.Exec, self._path)

    async def stream(self) -> AsyncGenerator[Output, None]:
        """Yield output as it comes, from where the last stream stopped. A slow reader slows the command."""
        async with aclosing(self._frames()) as frames:
            async for frame in frames:
                if (output := self._take(frame)) is not None:
                    yield output
        for name in ("stdout", "stderr"):
            if unfinished := self._decoders[name].decode(b"", final=True):
                yield Output(name, b"", unfinished)

    async def poll(self, wait_seconds: float = 0) -> list[Output]:
        """Return the output that has come since the last call, after waiting up to this long for some."""
        frames = (await self._next_page(wait_seconds))["frames"]
        return [output for output in map(self._take, frames) if output is not None]

    def _take(self, frame: Frame) -> Output | None:
        if frame["type"] == "error":
            raise errors.ExecFailedError(frame["error"])
        self.cursor = frame["watermark"]
        if frame["type"] == "exit":
            self.ending = _result(frame["exit"])
        if frame["type"] not in self._decoders:
            return None
        data = b64decode(frame["data"], validate=True)
        return Output(frame["type"], data, self._decoders[frame["type"]].decode(data))

    async def _next_page(self, wait: float) -> Frame:
        page, self._first_page = self._first_page, None
        return page or await self._page(self.cursor, wait)

    async def _records(self, max_bytes: int = MAX_OUTPUT_BYTES) -> AsyncGenerator[Frame, None]:
        """Yield the output as lines of JSON. After an early exit, the next call goes on where this one stopped."""
        async with aclosing(self.stream()) as outputs:
            while True:
                while self._lines:
                    yield record_in(self._lines.popleft())
                output = await anext(outputs, None)
                if output is None:
                    return
                if output.stream == "stdout":
                    self._unfinished += output.data
                    if b"\n" in output.data:
                        *lines, self._unfinished = self._unfinished.split(b"\n")
                        self._lines.extend(lines)
                    if len(self._unfinished) > max_bytes:
                        raise errors.LimitError(f"one event is over {max_bytes:,} bytes")

    async def wait(self, *, check: bool = False, max_output_bytes: int = MAX_OUTPUT_BYTES) -> Result:
        """Wait for the end. The result has the last `max_output_bytes` of each stream, streamed before or not."""
        result = await self._collect({"frames": [], "next_cursor": 0}, max_output_bytes)
        return result.check() if check else result

    async def write(self, data: str | bytes) -> None:
        """Send input to a command that was started with `interactive` or `tty`."""
        await self._send_input(data.encode() if isinstance(data, str) else bytes(data))

    async def close_stdin(self) -> None:
        with suppress(errors.InvalidStateError):
            await self._send_input(b"", eof=True)

    async def signal(self, name: str = "TERM") -> None:
        """Signal the command and its children."""
        query = {"signal": getattr(name, "name", name)}
        await self._transport.fetch(ApiCall("DELETE", self._path, query, repeatable=name == "KILL"))

    async def kill(self) -> None:
        await self.signal("KILL")

    async def resize(self, rows: int, cols: int) -> None:
        """Change the size of a `tty` command's terminal."""
        from websockets import ConnectionClosed, WebSocketException

        try:
            async with await self._transport.websocket(f"/exec/ws?session={self.id}") as socket:
                # A resize gets no reply, so an empty history is asked for behind it.
                with suppress(ConnectionClosed):
                    size = {"rows": rows, "cols": cols}
                    await socket.send(json.dumps({"type": "resize", "terminal": size}))
                    await socket.send(json.dumps({"type": "history", "watermark": 2**53}))
                frame: Frame = {}
                while frame.get("type") not in ("no_more_history", "exit"):
                    frame = json.loads(await socket.receive(_WAIT_SECONDS))
                    if frame["type"] == "error":
                        raise errors.InvalidRequestError(frame["error"])
        except (OSError, WebSocketException) as failure:
            raise errors.UnavailableError(f"cannot resize the terminal: {failure}") from None

    async def _send_input(self, content: Any, eof: bool = False) -> None:
        # As with a pipe, the response comes when the command has read it.
        key = new_idempotency_key()  # with it, a retry adds only what had not arrived
        call = ApiCall("POST", f"{self._path}/stdin", {"eof": eof}, content, key)
        await self._transport.fetch(replace(call, silence_seconds=limits.MAX_TTL_SECONDS))

    async def _abandon(self) -> None:
        with suppress(errors.TraforettoError):
            await self._transport.fetch(ApiCall("DELETE", self._path, {"signal": "KILL"}).without_retries())

    async def _page(self, cursor: int, wait: float) -> Frame:
        call = ApiCall("GET", f"{self._path}/frames", {"cursor": cursor, "wait": wait})
        return await self._transport.json(call)

    async def _frames(self) -> AsyncGenerator[Frame, None]:
        """Yield frames from a WebSocket, for back-pressure. Whenever it fails, a poll finds the worker or raises."""
        wait = 0
        while True:
            page = await self._next_page(wait)
            for frame in page["frames"]:
                yield frame
            if page["done"]:
                return
            wait = _WAIT_SECONDS
            async with aclosing(self._socket_frames()) as frames:
                async for frame in frames:
                    yield frame
                    if frame["type"] == "exit":
                        return

    async def _socket_frames(self) -> AsyncGenerator[Frame, None]:
        from websockets import WebSocketException

        with suppress(OSError, WebSocketException):
            async with await self._transport.websocket(f"/exec/ws?session={self.id}") as socket:
                await socket.send(json.dumps({"type": "history", "watermark": self.cursor}))
                while True:
                    frame = from_json(await socket.receive(10 * _WAIT_SECONDS))
                    # Live frames can overtake the history, which then repeats them.
                    if frame.get("watermark") == self.cursor + 1 and frame["type"] != "no_more_history":
                        yield frame

    async def _collect(self, page: Frame, keep_bytes: int) -> Result:
        kept, truncated = {"stdout": bytearray(), "stderr": bytearray()}, False
        while True:
            for frame in page["frames"]:
                if (output := kept.get(frame["type"])) is not None:
                    output += b64decode(frame["data"], validate=True)
                    if len(output) > keep_bytes:
                        del output[: len(output) - keep_bytes]
                        truncated = True
                elif frame["type"] == "error":
                    raise errors.ExecFailedError(frame["error"])
                elif frame["type"] == "exit":
                    return _result(frame["exit"], bytes(kept["stdout"]), bytes(kept["stderr"]), truncated)
            try:
                page = await self._page(page["next_cursor"], _WAIT_SECONDS)
            except errors.OutputExpiredError as gap:
                # What is kept must be one unbroken piece.
                kept, truncated = {"stdout": bytearray(), "stderr": bytearray()}, True
                page = {"frames": [], "next_cursor": gap.details["first_cursor"]}


def _result(end: Frame, stdout: bytes = b"", stderr: bytes = b"", truncated: bool = False) -> Result:
    flags = end.get("timed_out", False), end.get("reason") == "out_of_memory", truncated
    return Result(end["code"], stdout, stderr, end.get("signal"), *flags)


async def start(
    transport: Transport, command: Command, interactive: bool, options: ExecOptions, wait: float | None = None
) -> AsyncExec:
    call = _start_call(command, options, interactive=interactive)
    started = await transport.json(replace(call, query={"wait": wait}))
    running = AsyncExec(transport, started["exec_id"], started.get("pid"))
    if frames := started.get("frames"):
        running._first_page = started
        running.ending = _result(frames[-1]["exit"]) if frames[-1]["type"] == "exit" else None
    return running


async def start_helper(
    transport: Transport, command: Command, interactive: bool, options: ExecOptions
) -> AsyncExec:
    """Start a command that only this client will follow, so it is killed if the caller is interrupted."""
    call = _start_call(command, options, interactive=interactive)
    try:
        return AsyncExec(transport, (await transport.json(call))["exec_id"])
    except BaseException as error:
        if not isinstance(error, Exception):
            await transport.runtime.shielded(_abandon_unnamed(transport, call))
        raise


async def run(
    transport: Transport, command: Command, stdin: str | bytes | None, keep_bytes: int, options: ExecOptions
) -> Result:
    """Run a command to its end, in one request if it is short. It is killed if the caller is interrupted."""
    data = stdin.encode() if isinstance(stdin, str) else bytes(stdin or b"")
    inline = len(data) <= _INLINE_STDIN_BYTES
    encoded = b64encode(data).decode() if data and inline else None
    call = _start_call(command, options, stdin=encoded, interactive=None if inline else True)
    return await run_to_end(transport, call, keep_bytes, None if inline else data)


async def run_to_end(
    transport: Transport, call: ApiCall, keep_bytes: int, more_input: bytes | None = None
) -> Result:
    """Start an exec by `call`, which has an Idempotency-Key, and collect its result."""
    running: AsyncExec | None = None
    try:
        page = await transport.json(replace(call, query={"wait": 0 if more_input else _WAIT_SECONDS}))
        running = AsyncExec(transport, page["exec_id"])
        if more_input:
            with suppress(errors.InvalidStateError):
                await running._send_input(more_input, eof=True)
        return await running._collect(page, keep_bytes)
    except BaseException as error:
        if running is not None or not isinstance(error, Exception):
            abandon = running._abandon() if running else _abandon_unnamed(transport, call)
            await transport.runtime.shielded(abandon)
        raise


async def _abandon_unnamed(transport: Transport, call: ApiCall) -> None:
    """Kill an exec whose id has not come back yet. Repeating the call, with its Idempotency-Key, gets the id."""
    if not call.delivery.possible:
        return  # asking would start the command
    with suppress(errors.TraforettoError):
        await AsyncExec(transport, (await transport.json(call.without_retries()))["exec_id"])._abandon()


def record_in(line: bytes | bytearray) -> Frame:
    with suppress(ValueError, RecursionError):
        if isinstance(record := json.loads(line), dict) and isinstance(record.get("type"), str):
            return record
    raise errors.ExecFailedError("the guest sent an event that makes no sense")


def words_of(command: Command | None) -> Any:
    if command is None or isinstance(command, str | bytes):
        return command
    return [os.fspath(word) if isinstance(word, os.PathLike) else word for word in command]


def checked_options(options: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """Copy keyword arguments for a JSON body, refusing those that the TypedDict `kind` does not list."""
    if unknown := options.keys() - kind.__annotations__.keys():
        known = ", ".join(kind.__annotations__)
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}; the options are {known}")
    return {name: dict(value) if isinstance(value, Mapping) else value for name, value in options.items()}


def _start_call(command: Command, options: ExecOptions, **more: Any) -> ApiCall:
    body = {"command": words_of(command), **checked_options(options, ExecOptions), **more}
    if (workdir := options.get("workdir")) is not None:
        body["workdir"] = os.fspath(workdir)
    return ApiCall.post("/exec", body, headers=new_idempotency_key(), silence_seconds=SLOW_SECONDS)
