"""Opens, uses and closes a sandbox's persistent interpreters: its shells, and the contexts that `run_code` uses."""

from contextlib import suppress
from datetime import UTC, datetime
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from traforetto.common.api import limits, models
from traforetto.common.api.errors import ApiError, invalid_request
from traforetto.common.api.fields import PlainName
from traforetto.common.api.ids import new_id
from traforetto.common.http.gate import Call
from traforetto.worker.exec import interpreters
from traforetto.worker.exec.execution import Execution
from traforetto.worker.exec.interpreters import PersistentInterpreter
from traforetto.worker.exec.registry import ExecLaunch
from traforetto.worker.exec.run import ConditionFailedError
from traforetto.worker.sandboxes.registry import SandboxRegistry
from traforetto.worker.sandboxes.sandbox import Sandbox

_NAME: TypeAdapter[str] = TypeAdapter(PlainName)
_Kind = Literal["shells", "contexts"]  # the fields of a sandbox's record


class InterpreterOperations:
    def __init__(self, sandboxes: SandboxRegistry) -> None:
        self._sandboxes = sandboxes

    async def open_shell(self, call: Call, request: models.ShellRequest) -> models.Shell:
        async with self._sandboxes.get(call.sandbox_id).use() as sandbox, sandbox.interpreters_lock:
            shell_id = new_id("shell")
            await _open(sandbox, "shells", shell_id, _wanted(sandbox, request, None))
            return _describe_shell(shell_id, sandbox.record.shells[shell_id])

    async def list_shells(self, call: Call) -> models.ShellList:
        shells = self._sandboxes.record_of(call.sandbox_id).shells
        return models.ShellList(shells=[_describe_shell(*each) for each in shells.items()])

    async def close_shell(self, call: Call) -> None:
        shell_id = call.path["shell_id"]
        async with self._sandboxes.get(call.sandbox_id).use() as sandbox, sandbox.interpreters_lock:
            await _close(sandbox, "shells", shell_id, _find_shell(sandbox, shell_id))

    async def open_context(self, call: Call, request: models.ContextRequest) -> models.Context:
        try:
            name = _NAME.validate_python(call.path["context"])
        except ValidationError:
            raise invalid_request(
                "context: must be up to 128 ASCII letters, digits, '.', '_' or '-'"
            ) from None
        async with self._sandboxes.get(call.sandbox_id).use() as sandbox, sandbox.interpreters_lock:
            if not (request.exist_ok and name in sandbox.record.contexts):
                await _open(sandbox, "contexts", name, _wanted(sandbox, request, request.language))
            return _describe_context(name, sandbox.record.contexts[name])

    async def list_contexts(self, call: Call) -> models.ContextList:
        contexts = self._sandboxes.record_of(call.sandbox_id).contexts
        return models.ContextList(contexts=[_describe_context(*each) for each in contexts.items()])

    async def close_context(self, call: Call) -> None:
        name = call.path["context"]
        async with self._sandboxes.get(call.sandbox_id).use() as sandbox, sandbox.interpreters_lock:
            if name not in sandbox.record.contexts:
                raise ApiError("context_not_found", "this sandbox has no such context")
            await _close(sandbox, "contexts", name, sandbox.record.contexts[name])


async def run_in_shell(sandbox: Sandbox, launch: ExecLaunch) -> Execution:
    request = launch.request
    assert request is not None and request.shell_id is not None
    for name in ("user", "workdir", "env", "tty"):
        if getattr(request, name):
            raise invalid_request(f"{name}: cannot be set for one command in a shell, which has its own")
    interpreters.send_to_shell(launch, _find_shell(sandbox, request.shell_id))
    try:
        return await sandbox.start_exec(launch)
    except ConditionFailedError:
        message = "this shell has exited, or its sandbox was restarted; delete it and open another"
        raise ApiError("shell_ended", message) from None


async def run_code(sandbox: Sandbox, request: models.CodeRequest, key: str | None, digest: str) -> Execution:
    """Run code in a context, which is started if it does not exist or has ended."""

    async def start(context: PersistentInterpreter) -> Execution:
        launch = interpreters.launch_for_code(request, context)
        launch.idempotency, launch.body_digest = key, digest
        return await sandbox.start_exec(launch)

    if (known := sandbox.record.contexts.get(request.context)) is not None:
        with suppress(ConditionFailedError):
            return await start(known)
    async with sandbox.interpreters_lock:
        if sandbox.record.contexts.get(request.context) in (None, known):
            wanted = known or _wanted(sandbox, models.ContextRequest(), "python")
            await _open(sandbox, "contexts", request.context, wanted)
        context = sandbox.record.contexts[request.context]
    return await start(context)


def _find_shell(sandbox: Sandbox, shell_id: str) -> PersistentInterpreter:
    if (shell := sandbox.record.shells.get(shell_id)) is None:
        raise ApiError("shell_not_found", "this sandbox has no such shell; POST /shells opens one")
    return shell


def _wanted(sandbox: Sandbox, request: models.ShellRequest, language: str | None) -> PersistentInterpreter:
    return PersistentInterpreter(
        created_at=datetime.now(UTC),
        language=language,
        user=request.user or sandbox.record.user,
        workdir=request.workdir or sandbox.record.default_workdir,
        env=request.env,
    )


async def _open(sandbox: Sandbox, kind: _Kind, name: str, wanted: PersistentInterpreter) -> None:
    known: dict[str, PersistentInterpreter] = getattr(sandbox.record, kind)
    if name not in known and len(known) >= limits.MAX_INTERPRETERS:
        raise ApiError("too_many_sessions", f"this sandbox has {len(known)} {kind}; delete one")
    opened = await interpreters.open_interpreter(sandbox.guest.ssh, wanted, sandbox.env)
    sandbox.commit(**{kind: known | {name: opened}})
    if name in known:
        await interpreters.close_interpreter(sandbox.guest.ssh, known[name])


async def _close(sandbox: Sandbox, kind: _Kind, name: str, interpreter: PersistentInterpreter) -> None:
    await interpreters.close_interpreter(sandbox.guest.ssh, interpreter)
    others = {key: other for key, other in getattr(sandbox.record, kind).items() if key != name}
    sandbox.commit(**{kind: others})


def _describe_shell(shell_id: str, shell: PersistentInterpreter) -> models.Shell:
    return models.Shell(shell_id=shell_id, created_at=shell.created_at, user=shell.user)


def _describe_context(name: str, context: PersistentInterpreter) -> models.Context:
    return models.Context(name=name, **context.model_dump(exclude={"env", "folder"}))
