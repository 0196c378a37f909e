"""The gate that every operation passes, which checks the caller's scope and charges its budget."""

from collections.abc import Mapping
from contextlib import AsyncExitStack

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError
from traforetto.common.api.operation import Operation
from traforetto.common.auth.callers import Caller
from traforetto.common.fairness.budgets import Budgets, ClientBudget

_PLAIN_BUFFER_BYTES = 16 * limits.KIB


class Call(AsyncExitStack):
    """An operation that was admitted. What it holds of its client's budget goes back when it ends."""

    def __init__(self, caller: Caller, budget: ClientBudget, path: Mapping[str, str]) -> None:
        super().__init__()
        self.caller = caller
        self.budget = budget
        self.path = path
        self.buffer_bytes = _PLAIN_BUFFER_BYTES  # how much it should move in one step

    @property
    def sandbox_id(self) -> str:
        return self.path["sandbox_id"]

    async def hold_body(self, size: int) -> None:
        await self.enter_async_context(self.budget.bodies.hold(size))


class Gate:
    def __init__(self, budgets: Budgets) -> None:
        self._budgets = budgets

    def enter(self, operation: Operation, caller: Caller, path: Mapping[str, str]) -> Call:
        if operation.scope not in caller.scopes:
            raise ApiError("forbidden", caller.denial)
        call = Call(caller, self._budgets.of(caller.client_id, caller.is_client), path)
        self._charge(operation, call)
        if caller.is_client:
            self._budgets.activity.note(caller.client_id)
        return call

    def _charge(self, operation: Operation, call: Call) -> None:
        budget = call.budget
        if budget.open_requests >= limits.MAX_OPEN_REQUESTS:
            message = f"this client already has {limits.MAX_OPEN_REQUESTS:,} open requests; wait for some"
            raise ApiError("too_many_requests", message, retry_after=1)
        budget.open_requests += 1

        @call.callback
        def give_back() -> None:
            budget.open_requests -= 1
