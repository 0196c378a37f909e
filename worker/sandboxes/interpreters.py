"""A sandbox's shells and contexts, by name."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from weakref import WeakKeyDictionary

from traforetto.common.api import limits, models
from traforetto.common.api.errors import ApiError, invalid_request
from traforetto.common.api.ids import new_id
from traforetto.worker.exec import interpreters as guest
from traforetto.worker.exec.execution import Execution
from traforetto.worker.exec.interpreters import PersistentInterpreter
from traforetto.worker.exec.registry import ExecLaunch
from traforetto.worker.exec.run import ConditionFailedError
from traforetto.worker.sandboxes.sandbox import Sandbox

_changing: WeakKeyDictionary[Sandbox, asyncio.Lock] = WeakKeyDictionary()


class Interpreters:
    """For a sandbox that is awake."""

    def __init__(self, sandbox: Sandbox) -> None:
        self._sandbox = sandbox
        self._lock = _changing.setdefault(sandbox, asyncio.Lock())

    async def open_shell(self, request: models.ShellRequest) -> str:
        shell_id = new_id("shell")
        async with self._lock:
            await self._open("shells", shell_id, self._wanted(request, None))
        return shell_id

    async def open_context(self, name: str, request: models.ContextRequest) -> None:
        async with self._lock:
            if not (request.exist_ok and name in self._sandbox.record.contexts):
                await self._open("contexts", name, self._wanted(request, request.language))

    async def close_shell(self, shell_id: str) -> None:
        async with self._lock:
            await self._close("shells", shell_id, self._shell(shell_id))

    async def close_context(self, name: str) -> None:
        async with self._lock:
            if (context := self._sandbox.record.contexts.get(name)) is None:
                raise ApiError("context_not_found", "this sandbox has no such context")
            await self._close("contexts", name, context)

    async def run_in_shell(self, order: ExecLaunch) -> Execution:
        request = order.request
        assert request is not None and request.shell_id is not None
        for name in ("user", "workdir", "env", "tty"):
            if getattr(request, name):
                raise invalid_request(f"{name}: cannot be set for one command in a shell, which has its own")
        guest.send_to_shell(order, self._shell(request.shell_id))
        try:
            return await self._sandbox.start_exec(order)
        except ConditionFailedError:
            message = "this shell has exited, or its sandbox was restarted; delete it and open another"
            raise ApiError("shell_ended", message) from None

    async def run_code(self, request: models.CodeRequest, name_it: Callable[[ExecLaunch], None]) -> Execution:
        """A context that is not there, or no longer, is started."""

        async def start(context: PersistentInterpreter) -> Execution:
            name_it(order := guest.launch_for_code(request, context))
            return await self._sandbox.start_exec(order)

        if (known := self._sandbox.record.contexts.get(request.context)) is not None:
            with suppress(ConditionFailedError):
                return await start(known)
        async with self._lock:
            if self._sandbox.record.contexts.get(request.context) in (None, known):
                wanted = known or self._wanted(models.ContextRequest(), "python")
                await self._open("contexts", request.context, wanted)
            context = self._sandbox.record.contexts[request.context]
        return await start(context)

    def _shell(self, shell_id: str) -> PersistentInterpreter:
        if (shell := self._sandbox.record.shells.get(shell_id)) is None:
            raise ApiError("shell_not_found", "this sandbox has no such shell; POST /shells opens one")
        return shell

    def _wanted(self, request: models.ShellRequest, language: str | None) -> PersistentInterpreter:
        record = self._sandbox.record
        return PersistentInterpreter(
            created_at=datetime.now(UTC),
            language=language,
            user=request.user or record.user,
            workdir=request.workdir or record.default_workdir,
            env=request.env,
        )

    async def _open(self, kind: str, name: str, wanted: PersistentInterpreter) -> None:
        sandbox = self._sandbox
        known: dict[str, PersistentInterpreter] = getattr(sandbox.record, kind)
        if name not in known and len(known) >= limits.MAX_INTERPRETERS:
            raise ApiError("too_many_sessions", f"this sandbox has {len(known)} {kind}; delete one")
        opened = await guest.open_interpreter(sandbox.guest.ssh, wanted, sandbox.env)
        sandbox.commit(**{kind: known | {name: opened}})
        if name in known:
            await guest.close_interpreter(sandbox.guest.ssh, known[name])

    async def _close(self, kind: str, name: str, interpreter: PersistentInterpreter) -> None:
        sandbox = self._sandbox
        await guest.close_interpreter(sandbox.guest.ssh, interpreter)
        sandbox.commit(
            **{kind: {key: one for key, one in getattr(sandbox.record, kind).items() if key != name}}
        )
