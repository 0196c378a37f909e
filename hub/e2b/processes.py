"""E2B's `process.Process` RPC service: commands and terminals, which are the fleet's execs known by their pids."""

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable
from contextlib import aclosing
from dataclasses import replace
from functools import partial
from typing import Any

from pybase64 import b64encode_as_string
from starlette.routing import Route

from traforetto import AsyncExec, errors
from traforetto.common.auth.callers import Scope
from traforetto.hub.e2b import bodies
from traforetto.hub.e2b.accounts import EXPECTED
from traforetto.hub.e2b.errors import E2bError
from traforetto.hub.e2b.guest import GuestUser
from traforetto.hub.e2b.rpc import ConnectService, Message, Stream, too_late
from traforetto.hub.e2b.web import E2bAuth

_SHORT_SECONDS = 0.05  # a command that ends within this takes one request, and is never stored
_SIGNALS: dict[str | int, str] = {"SIGNAL_SIGKILL": "KILL", 9: "KILL", "SIGNAL_SIGTERM": "TERM", 15: "TERM"}
_SIGNAL_WORDS = {"KILL": "killed", "TERM": "terminated"}


class ProcessService:
    def __init__(self, auth: E2bAuth) -> None:
        self._notes = auth.sandboxes.notes
        service = ConnectService(auth, "process.Process", Scope.EXEC)
        alive: Message = {"event": {"keepalive": {}}}
        self.routes: list[Route] = [
            service.from_server("Start", bodies.Start, self._start, alive),
            service.from_server("Connect", bodies.ToProcess, self._connect, alive),
            service.unary("List", bodies.ToProcess, self._list),
            service.unary("SendInput", bodies.ToProcess, self._send_input),
            service.from_client("StreamInput", bodies.Streamed, self._stream_input),
            service.unary("CloseStdin", bodies.ToProcess, self._close_stdin),
            service.unary("Update", bodies.ToProcess, self._update),
            service.unary("SendSignal", bodies.ToProcess, self._send_signal),
        ]

    async def _start(self, guest: GuestUser, wanted: bodies.Start, seconds: float | None) -> Stream:
        config, running = wanted.process, await _launch(guest, wanted, seconds)
        tty = wanted.pty is not None
        async with aclosing(_follow(running, running.pid, tty)) as events:
            if running.ending is not None and not running.ending.timed_out:
                yield [event async for event in events]  # all of it came with its start
                return
            note = {"config": config.model_dump(exclude_none=True), "tag": wanted.tag, "tty": tty}
            await self._notes.set(guest.box.id, running.id, note)
            async for event in events:
                yield event
        await self._notes.set(guest.box.id, running.id, None)

    async def _connect(self, guest: GuestUser, wanted: bodies.ToProcess, seconds: float | None) -> Stream:
        running, note = await self._find(guest, wanted.process)
        async with aclosing(_follow(running, note["pid"], note.get("tty", False))) as events:
            async for event in events:
                yield event

    async def _list(self, guest: GuestUser, _: bodies.ToProcess) -> Message:
        shown = ("pid", "config", "tag")
        processes = [
            {name: note[name] for name in shown if note.get(name) is not None}
            for _, note in await self._running(guest)
        ]
        return {"processes": processes}

    async def _send_input(self, guest: GuestUser, wanted: bodies.ToProcess) -> Message:
        await _write((await self._find(guest, wanted.process))[0], wanted.input)
        return {}

    async def _stream_input(self, guest: GuestUser, messages: AsyncIterator[bodies.Streamed]) -> None:
        running = None
        async for message in messages:
            if message.start is not None:
                running, _ = await self._find(guest, message.start.process)
            elif message.data is not None:
                if running is None:
                    raise E2bError(400, "the stream must begin by naming a process")
                await _write(running, message.data.input)

    async def _close_stdin(self, guest: GuestUser, wanted: bodies.ToProcess) -> Message:
        await (await self._find(guest, wanted.process))[0].close_stdin()
        return {}

    async def _update(self, guest: GuestUser, wanted: bodies.ToProcess) -> Message:
        running, _ = await self._find(guest, wanted.process)
        if wanted.pty is not None:
            await running.resize(wanted.pty.size.rows, wanted.pty.size.cols)
        return {}

    async def _send_signal(self, guest: GuestUser, wanted: bodies.ToProcess) -> Message:
        if wanted.signal not in _SIGNALS:
            raise E2bError(400, "signal: must be SIGNAL_SIGKILL or SIGNAL_SIGTERM")
        await (await self._find(guest, wanted.process))[0].signal(_SIGNALS[wanted.signal])
        return {}

    async def _running(self, guest: GuestUser) -> list[tuple[AsyncExec, Message]]:
        """The running commands and their notes, each attached where its output now ends. A missing note is empty."""
        execs = await guest.box.execs()
        notes = await self._notes.get(guest.box.id, [one.exec_id for one in execs])
        return [
            (guest.box.attach(one.exec_id, cursor=one.cursor), {"pid": one.pid, "config": {}} | note)
            for one in execs
            if "watched" not in (note := notes.get(one.exec_id, {}))
        ]

    async def _find(self, guest: GuestUser, wanted: bodies.Selector) -> tuple[AsyncExec, Message]:
        for running, note in await self._running(guest):
            if note["pid"] == wanted.pid or (wanted.tag is not None and note.get("tag") == wanted.tag):
                return running, note
        named = f"tag {wanted.tag!r}" if wanted.tag else f"pid {wanted.pid}"
        raise E2bError(404, f"process with {named} not found")


async def _launch(guest: GuestUser, wanted: bodies.Start, seconds: float | None) -> AsyncExec:
    config = wanted.process
    words = [config.cmd, *config.args]
    options: dict[str, Any] = {"interactive": wanted.stdin, "timeout_seconds": seconds, "resumable": True}
    if wanted.pty is not None:
        options |= {"tty": True, **wanted.pty.size.model_dump()}
    elif not wanted.stdin:
        options["wait_seconds"] = _SHORT_SECONDS

    def start(guest: GuestUser, **more: Any) -> Awaitable[AsyncExec]:
        return guest.start(words, **options, **more, **guest.options(config.envs, config.cwd))

    hoped = partial(start, replace(guest, users_account=EXPECTED), if_prepared=True)
    running = await guest.account_maker.if_as_expected(hoped) if guest.account_maker else None
    return running or await start(await guest.with_account())


async def _write(running: AsyncExec, typed: bodies.Typed) -> None:
    try:
        await running.write(typed.stdin or typed.pty)
    except errors.InvalidStateError as error:
        if error.code != "stdin_closed":
            raise
        raise E2bError(400, "the process's stdin is not enabled, or was closed") from None


async def _follow(running: AsyncExec, pid: int | None, tty: bool) -> AsyncGenerator[Message, None]:
    async with aclosing(running.stream()) as outputs:
        yield {"event": {"start": {"pid": pid}}}
        async for output in outputs:
            if output.data:
                yield {"event": {"data": {"pty" if tty else output.stream: b64encode_as_string(output.data)}}}
    ending = running.ending
    assert ending is not None
    if ending.timed_out:
        raise too_late()
    exit_code, status = ending.exit_code, f"exit status {ending.exit_code}"
    if ending.signal:
        exit_code, status = -1, f"signal: {_SIGNAL_WORDS.get(ending.signal, ending.signal)}"
    end = {"exitCode": exit_code, "exited": not ending.signal, "status": status}
    yield {"event": {"end": end | ({"error": status} if ending.exit_code else {})}}
