"""Running code as a notebook's cells, in the client: contexts, runs and their results."""

import builtins
from collections.abc import AsyncGenerator, Mapping
from dataclasses import dataclass, field
from typing import Any

from traforetto.client import execs
from traforetto.client.execs import MAX_OUTPUT_BYTES, AsyncExec
from traforetto.client.results import Result
from traforetto.client.transport.transport import (
    SLOW_SECONDS,
    ApiCall,
    Transport,
    new_idempotency_key,
    path_to,
)
from traforetto.common.api import models


@dataclass(frozen=True)
class CodeError:
    name: str
    value: str
    traceback: str


@dataclass
class CodeResult:
    stdout: str = ""
    stderr: str = ""
    value: str | None = None
    """The last expression's value, as text."""
    results: list[dict[str, Any]] = field(default_factory=list, repr=False)
    """That value and all that was displayed, each by media type. `image/png` is base64."""
    error: CodeError | None = None
    execution_count: int | None = None
    timed_out: bool = False
    truncated: bool = False
    """The first events are missing."""


class AsyncCodeRun:
    """Code that is running in a context."""

    def __init__(self, running: AsyncExec) -> None:
        self._running = running

    def events(self) -> AsyncGenerator[dict[str, Any], None]:
        """Yield events as they come. A `type` is `stdout`, `stderr`, `result`, `error` or `done`."""
        return self._running._records()

    async def wait(self) -> CodeResult:
        """Wait for the end. The result includes what was streamed before."""
        return _code_result(await self._running.wait())

    async def interrupt(self) -> None:
        """Interrupt it as Ctrl-C does. The context keeps its state."""
        await self._running.signal("INT")


class AsyncContexts:
    """A sandbox's interpreters. `run_code` starts one for Python by itself."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    async def start(
        self,
        name: str = "default",
        *,
        language: str | None = None,
        env: Mapping[str, str] | None = None,
        workdir: str | None = None,
        user: str | None = None,
        exist_ok: bool = False,
    ) -> models.Context:
        """Start a context. One that has the name is ended, or with `exist_ok` left as it is."""
        body = {"language": language, "env": env and dict(env), "workdir": workdir, "user": user}
        path = path_to("/contexts", name)
        call = ApiCall.post(path, body | {"exist_ok": exist_ok}, method="PUT", silence_seconds=SLOW_SECONDS)
        return await self._transport.model(models.Context, call)

    async def list(self) -> builtins.list[models.Context]:
        return (await self._transport.get(models.ContextList, "/contexts")).contexts

    async def delete(self, name: str) -> None:
        await self._transport.fetch(ApiCall("DELETE", path_to("/contexts", name), repeatable=False))


def call_for(code: str, context: str | None, env: Mapping[str, str] | None, seconds: float | None) -> ApiCall:
    body = {"code": code, "context": context, "env": env and dict(env), "timeout_seconds": seconds}
    return ApiCall.post("/code", body, headers=new_idempotency_key(), silence_seconds=SLOW_SECONDS)


async def run_in_context(transport: Transport, call: ApiCall) -> CodeResult:
    return _code_result(await execs.run_to_end(transport, call, MAX_OUTPUT_BYTES))


def _code_result(result: Result) -> CodeResult:
    outcome = CodeResult(timed_out=result.timed_out, truncated=result.truncated)
    printed: dict[str, list[str]] = {"stdout": [], "stderr": []}
    for event in map(execs.record_in, result.stdout_bytes.split(b"\n")[int(result.truncated) : -1]):
        if event["type"] in printed:
            printed[event["type"]].append(str(event.get("text")))
        elif event["type"] == "result" and isinstance(data := event.get("data"), dict):
            outcome.results.append(data)
            outcome.value = data.get("text/plain") if event.get("main") else outcome.value
        elif event["type"] == "error":
            outcome.error = CodeError(*(str(event.get(name)) for name in ("name", "value", "traceback")))
        elif event["type"] == "done":
            outcome.execution_count = event.get("execution_count")
    outcome.stdout, outcome.stderr = "".join(printed["stdout"]), "".join(printed["stderr"])
    if result.timed_out:
        outcome.error = CodeError("TimeoutError", "the code ran past its timeout, and was interrupted", "")
    elif result.exit_code and outcome.error is None:
        name = "KeyboardInterrupt" if result.signal == "INT" else "ContextEnded"
        outcome.error = CodeError(name, result.stderr.strip().rpartition("\n")[2], "")
    return outcome
