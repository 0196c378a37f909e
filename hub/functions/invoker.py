"""Runs one call of a function in an instance, serves its requests for `kv` and `invoke`, and records the run."""

import asyncio
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from typing import Any, Literal

from pydantic import ValidationError

from traforetto.common.api.errors import ApiError, Code
from traforetto.common.api.ids import new_id
from traforetto.common.api.models import RequestModel
from traforetto.common.api.validation import explain
from traforetto.hub.apps import limits, models
from traforetto.hub.apps.directory import AppView, DeployedFunction
from traforetto.hub.apps.kv import Cause, KvRequest, KvStore
from traforetto.hub.apps.models import RunStatus
from traforetto.hub.apps.runs import Runs
from traforetto.hub.context import Hub
from traforetto.hub.errors import HubError
from traforetto.hub.functions.http import MEDIA_TYPES, FunctionResponse, RunOutcome, request_fields
from traforetto.hub.functions.instance import CapturedOutput, InstanceError, Message
from traforetto.hub.functions.redaction import redacted_text
from traforetto.hub.functions.scaler import Scaler
from traforetto.hub.vault import RECOVERY_ADVICE

TOO_DEEP = (
    f"it was not run: calls and triggers have led to each other {limits.DEPTH} times, which looks like a loop"
)


@dataclass(frozen=True)
class Invocation:
    app: AppView
    function: DeployedFunction
    source: Literal["http", "invoke", "cron", "kv"]
    request: dict[str, Any]
    body: bytes = b""
    route: str | None = None
    event: dict[str, Any] | None = None
    depth: int = 0
    parent_run_id: str | None = None
    earlier_requests: tuple[dict[str, Any], ...] = ()  # of the runs that invoked it
    run_id: str = field(default_factory=lambda: new_id("run"))


class _InvokeRequest(RequestModel):
    function: models.Word
    kind: Literal["json", "bytes"]


class Invoker:
    def __init__(self, hub: Hub) -> None:
        self.scaler = Scaler(hub)
        self.runs = Runs(hub)
        self.kv = KvStore(hub.database)
        telemetry = hub.telemetry
        self._counted = telemetry.counter("hub.function.runs.total", "Runs of functions, by result")
        self._durations = telemetry.histogram("hub.function.duration_seconds", "From a call to its answer")
        telemetry.gauge(
            "hub.function.sandboxes", "Sandboxes that serve functions", lambda: [(self.scaler.total, {})]
        )

    async def run(self, call: Invocation) -> RunOutcome:
        began, printed = time.time(), CapturedOutput(call.run_id)
        status: RunStatus = "error"
        outcome = _failed(call, "it was cut short, as the run that invoked it timed out or the hub stopped")
        try:
            status, outcome = await self._attempt(call, printed)
            return outcome
        finally:
            self._record(call, status, outcome, printed, began)

    async def _attempt(self, call: Invocation, printed: CapturedOutput) -> tuple[RunStatus, RunOutcome]:
        if call.depth >= limits.DEPTH:
            return "refused", _failed(call, TOO_DEEP)
        if names_lacking := ", ".join(call.app.unreadable_secrets):
            cause = f"it was not run: {names_lacking} was stored under a JWT secret that this hub lacks"
            return "refused", _try_later(call, "no_capacity", f"{cause}; {RECOVERY_ADVICE}")
        current = call.function.current
        ids = {"run_id": call.run_id, "parent_run_id": call.parent_run_id, "app_id": call.app.app_id}
        names = {"app": call.app.slug, "function": current.name, "version": current.version}
        message = ids | names | {"request": call.request, "event": call.event}, call.body
        try:
            async with self.scaler.lend(call.app.app_id, call.function) as instance:
                async with asyncio.timeout(current.timeout_seconds):
                    serve = partial(self._serve, call)
                    head, body = await instance.call(message, call.app.secrets, printed, serve)
        except TimeoutError:
            late = HubError("function_timeout", "the function took too long")
            detail = f"it ran past its {current.timeout_seconds:g} s"
            return "timeout", RunOutcome(call.run_id, late, detail=detail)
        except InstanceError as error:
            return "error", _failed(call, str(error))
        except ApiError as error:
            code: Code = error.code if error.code == "too_many_requests" else "no_capacity"
            return "refused", _try_later(call, code, error.message)
        if "error" in head:
            return "error", _failed(call, str(head["error"]))
        try:
            return "ok", RunOutcome(call.run_id, FunctionResponse.model_validate(head), body)
        except ValidationError as error:
            return "error", _failed(call, f"its answer is not valid: {explain(error, FunctionResponse)}")

    async def _serve(self, call: Invocation, message: Message) -> Message:
        """Serve a function's request to the hub. Its app comes from the call, never from the message."""
        head, blob = message
        kind = KvRequest if "kv" in head else _InvokeRequest
        try:
            request = kind.model_validate(head.get("kv") or head.get("invoke"))
            if isinstance(request, _InvokeRequest):
                return await self._invoke(call, request, blob)
            assert isinstance(request, KvRequest)
            return {}, await self.kv.apply(call.app.app_id, request, blob, Cause(call.run_id, call.depth))
        except ValidationError as error:
            return {"error": explain(error, kind)}, b""
        except ApiError as error:
            return {"error": error.message}, b""

    async def _invoke(self, caller: Invocation, request: _InvokeRequest, body: bytes) -> Message:
        call = Invocation(
            caller.app,
            caller.app.function(request.function),
            "invoke",
            request_fields("POST", "/", {}, b"", [(b"content-type", MEDIA_TYPES[request.kind].encode())]),
            body,
            depth=caller.depth + 1,
            parent_run_id=caller.run_id,
            earlier_requests=(*caller.earlier_requests, caller.request),
        )
        outcome = await self.run(call)
        if isinstance(response := outcome.response, ApiError):
            last_line = (outcome.detail or "").strip().rpartition("\n")[2]
            return {"error": f"{request.function} failed in {call.run_id}: {last_line}"}, b""
        headers = {name.lower(): ", ".join(values) for name, values in response.headers.items()}
        return {"kind": response.kind, "status": response.status, "headers": headers}, outcome.body

    def _record(
        self, call: Invocation, status: RunStatus, outcome: RunOutcome, printed: CapturedOutput, began: float
    ) -> None:
        def kept(text: str) -> str:
            secrets = {*call.app.secrets.values(), *printed.secrets}
            return redacted_text(text, secrets, (*call.earlier_requests, call.request))

        seconds = max(time.time() - began, 0)
        self._counted.add({"result": status})
        self._durations.record(seconds, {"result": status})
        run = models.Run(
            run_id=call.run_id,
            parent_run_id=call.parent_run_id,
            version=call.function.current.version,
            source=call.source,
            route=call.route,
            status=status,
            status_code=outcome.status_code,
            started_at=datetime.fromtimestamp(began, UTC),
            duration_ms=round(seconds * 1000, 2),
            logs=kept(printed.text()),
            error=outcome.detail and kept(outcome.detail),
        )
        self.runs.add(call.function.function_id, run)


def _try_later(call: Invocation, code: Code, detail: str) -> RunOutcome:
    error = ApiError(code, "the function cannot be run now; try again", retry_after=1)
    return RunOutcome(call.run_id, error, detail=detail)


def _failed(call: Invocation, detail: str) -> RunOutcome:
    return RunOutcome(call.run_id, HubError("function_failed", "the function failed"), detail=detail)
