"""Opening, listing and closing shells and contexts."""

from pydantic import TypeAdapter, ValidationError

from traforetto.common.api import models
from traforetto.common.api.errors import invalid_request
from traforetto.common.api.fields import PlainName
from traforetto.common.http.gate import Call
from traforetto.worker.exec.interpreters import PersistentInterpreter
from traforetto.worker.sandboxes.interpreters import Interpreters
from traforetto.worker.sandboxes.registry import SandboxRegistry

_NAME: TypeAdapter[str] = TypeAdapter(PlainName)


class InterpreterOperations:
    def __init__(self, sandboxes: SandboxRegistry) -> None:
        self._sandboxes = sandboxes

    async def open_shell(self, call: Call, request: models.ShellRequest) -> models.Shell:
        async with self._sandboxes.get(call.sandbox_id).use() as sandbox:
            shell_id = await Interpreters(sandbox).open_shell(request)
            return _shell(shell_id, sandbox.record.shells[shell_id])

    async def list_shells(self, call: Call) -> models.ShellList:
        shells = self._sandboxes.record_of(call.sandbox_id).shells
        return models.ShellList(shells=[_shell(*each) for each in shells.items()])

    async def close_shell(self, call: Call) -> None:
        async with self._sandboxes.get(call.sandbox_id).use() as sandbox:
            await Interpreters(sandbox).close_shell(call.path["shell_id"])

    async def open_context(self, call: Call, request: models.ContextRequest) -> models.Context:
        try:
            name = _NAME.validate_python(call.path["context"])
        except ValidationError:
            raise invalid_request(
                "context: must be up to 128 ASCII letters, digits, '.', '_' or '-'"
            ) from None
        async with self._sandboxes.get(call.sandbox_id).use() as sandbox:
            await Interpreters(sandbox).open_context(name, request)
            return _context(name, sandbox.record.contexts[name])

    async def list_contexts(self, call: Call) -> models.ContextList:
        contexts = self._sandboxes.record_of(call.sandbox_id).contexts
        return models.ContextList(contexts=[_context(*each) for each in contexts.items()])

    async def close_context(self, call: Call) -> None:
        async with self._sandboxes.get(call.sandbox_id).use() as sandbox:
            await Interpreters(sandbox).close_context(call.path["context"])


def _shell(shell_id: str, resident: PersistentInterpreter) -> models.Shell:
    return models.Shell(shell_id=shell_id, created_at=resident.created_at, user=resident.user)


def _context(name: str, resident: PersistentInterpreter) -> models.Context:
    return models.Context(name=name, **resident.model_dump(exclude={"env", "folder"}))
