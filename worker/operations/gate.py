"""Checks each request before its operation runs: that the caller owns the sandbox, and is within its limits."""

import structlog

from traforetto.common.api.errors import ApiError
from traforetto.common.api.ids import worker_id_in
from traforetto.common.api.operation import Operation
from traforetto.common.auth.callers import Caller
from traforetto.common.fairness.budgets import Budgets
from traforetto.common.fairness.shares import buffer_share
from traforetto.common.http.gate import Call, Gate
from traforetto.worker.sandboxes.registry import SandboxRegistry
from traforetto.worker.storage.sandbox_records import SandboxRecord


class WorkerGate(Gate):
    def __init__(self, budgets: Budgets, sandboxes: SandboxRegistry) -> None:
        super().__init__(budgets)
        self._sandboxes = sandboxes

    def record_for(self, caller: Caller | None, sandbox_id: str) -> SandboxRecord:
        worker_id_in(sandbox_id)
        structlog.contextvars.bind_contextvars(sandbox_id=sandbox_id)
        record = self._sandboxes.record_of(sandbox_id)
        if caller is not None and not caller.reaches(sandbox_id, record.client_id):
            raise ApiError("forbidden", "this sandbox is not this token's to use")
        return record

    def _charge(self, operation: Operation, call: Call) -> None:
        if operation.names_sandbox:
            self.record_for(call.caller, call.sandbox_id)
        if not operation.stream:
            return super()._charge(operation, call)
        streams = self._sandboxes.get(call.sandbox_id).sandbox.streams
        call.buffer_bytes = buffer_share(streams.taken)
        call.enter_context(streams.held())
        return None
