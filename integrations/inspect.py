"""The `traforetto` sandbox of Inspect AI, which finds it by an entry point."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from shlex import quote
from typing import Any, Literal, overload

import anyio
from inspect_ai.util import (
    ExecResult,
    OutputLimitExceededError,
    SandboxConnection,
    SandboxEnvironment,
    SandboxEnvironmentConfigType,
    SandboxEnvironmentLimits,
    SandboxTimeoutError,
    SandboxUnavailableError,
    SandboxUserUnsupportedError,
    sandboxenv,
)
from pydantic import BaseModel, ConfigDict

from traforetto import AsyncSandbox, errors
from traforetto.common.models import Virtualization

__all__ = ["TraforettoConfig", "TraforettoEnvironment"]

log = logging.getLogger(__name__)
_TAG = {"created-by": "inspect"}
_QUEUE_SECONDS = 3600
_KEPT_SECONDS = 4 * 3600
_CANNOT_RUN, _NOT_FOUND = 126, 127

_open: dict[AsyncSandbox, SandboxEnvironmentConfigType | None] = {}


class TraforettoConfig(BaseModel):
    """What each sample's sandbox is made with. A plain string in its place is the image."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    image: str | None = None
    cpu: int | None = None
    memory_mib: int | None = None
    virtualization: Virtualization | None = None
    network: Literal["none", "public"] | tuple[str, ...] | None = None


@sandboxenv(name="traforetto")
class TraforettoEnvironment(SandboxEnvironment):
    def __init__(self, sandbox: AsyncSandbox) -> None:
        super().__init__()
        self.sandbox = sandbox

    @classmethod
    def config_deserialize(cls, config: dict[str, Any]) -> BaseModel:
        return TraforettoConfig(**config)

    @classmethod
    async def sample_init(
        cls, task_name: str, config: SandboxEnvironmentConfigType | None, metadata: dict[str, str]
    ) -> dict[str, SandboxEnvironment]:
        wanted = config.model_dump() if isinstance(config, BaseModel) else {"image": config}
        tags, deadline = _TAG | {"task": task_name[:512]}, time.monotonic() + _QUEUE_SECONDS
        while True:
            try:
                sandbox = await AsyncSandbox.create(tags=tags, auto_renew=True, **wanted)
            except (errors.NoCapacityError, errors.LimitError):
                # Inspect may run more samples at once than the fleet or the quota holds. They take turns.
                if time.monotonic() > deadline:
                    raise
                await anyio.sleep(1)
            else:
                _open[sandbox] = config
                return {"default": cls(sandbox)}

    @classmethod
    async def sample_cleanup(
        cls,
        task_name: str,
        config: SandboxEnvironmentConfigType | None,
        environments: dict[str, SandboxEnvironment],
        interrupted: bool,
    ) -> None:
        for environment in environments.values():
            sandbox = environment.as_type(TraforettoEnvironment).sandbox
            await sandbox.delete()
            _open.pop(sandbox, None)

    @classmethod
    async def task_cleanup(
        cls, task_name: str, config: SandboxEnvironmentConfigType | None, cleanup: bool
    ) -> None:
        for sandbox in [sandbox for sandbox, its_config in _open.items() if its_config == config]:
            del _open[sandbox]
            with suppress(errors.SandboxNotFoundError):
                if cleanup:
                    await sandbox.delete()
                else:
                    await sandbox.renew(_KEPT_SECONDS)
                    log.warning("Kept for 4 hours: traforetto shell %s", sandbox.id)

    @classmethod
    async def cli_cleanup(cls, id: str | None) -> None:
        for sandbox in [await AsyncSandbox.connect(id)] if id else await AsyncSandbox.list(tags=_TAG):
            await sandbox.delete()

    async def exec(
        self,
        cmd: list[str],
        input: str | bytes | None = None,
        cwd: str | None = None,
        env: dict[str, str] | None = None,
        user: str | None = None,
        timeout: int | None = None,
        timeout_retry: bool = True,
        concurrency: bool = True,
    ) -> ExecResult[str]:
        with _in_inspects_terms():
            try:
                result = await self.sandbox.run(
                    cmd,
                    stdin=input,
                    workdir=cwd,
                    env=env,
                    user=user,
                    timeout_seconds=timeout or None,
                    max_output_bytes=SandboxEnvironmentLimits.MAX_EXEC_OUTPUT_SIZE,
                )
            except errors.CommandNotFoundError as error:
                # Some shells do not tell a file that may not be run from one that is not there.
                if (
                    "/" in cmd[0]
                    and not (await self.sandbox.run(["test", "-e", cmd[0]], workdir=cwd)).exit_code
                ):
                    raise PermissionError(f"{cmd[0]}: Permission denied") from None
                return ExecResult(False, _NOT_FOUND, "", str(error))
            except errors.InvalidRequestError as error:
                if error.code != "invalid_workdir":
                    raise
                return ExecResult(False, _CANNOT_RUN, "", str(error))
        if result.timed_out:
            output = result.stdout + result.stderr
            raise SandboxTimeoutError(f"the command timed out after {timeout} s", output, reason="command")
        if result.exit_code == _CANNOT_RUN and f" {cmd[0]}: Permission denied" in result.stderr:
            raise PermissionError(result.stderr.strip())
        return ExecResult(result.exit_code == 0, result.exit_code, result.stdout, result.stderr)

    async def write_file(self, file: str, contents: str | bytes, *, user: str | None = None) -> None:
        with _in_inspects_terms():
            await self.sandbox.files.write(file, contents, user=user)

    @overload
    async def read_file(self, file: str, text: Literal[True] = True, *, user: str | None = None) -> str: ...

    @overload
    async def read_file(self, file: str, text: Literal[False], *, user: str | None = None) -> bytes: ...

    async def read_file(self, file: str, text: bool = True, *, user: str | None = None) -> str | bytes:
        with _in_inspects_terms():
            most = SandboxEnvironmentLimits.MAX_READ_FILE_SIZE
            data = await self.sandbox.files.read_bytes(file, user=user, max_bytes=most)
        return data.decode() if text else data

    async def connection(self, *, user: str | None = None) -> SandboxConnection:
        as_user = f" --user {quote(user)}" if user else ""
        return SandboxConnection(type="traforetto", command=f"traforetto shell {self.sandbox.id}{as_user}")

    def default_polling_interval(self) -> float:
        return 0.2


@contextmanager
def _in_inspects_terms() -> Iterator[None]:
    try:
        yield
    except (errors.UnavailableError, errors.SandboxNotFoundError, errors.InvalidStateError) as error:
        raise SandboxUnavailableError(str(error)) from error
    except errors.PathIsDirectoryError as error:
        raise IsADirectoryError(f"Is a directory: {error}") from error
    except errors.TraforettoError as error:
        if error.code == "invalid_user":
            raise SandboxUserUnsupportedError(str(error)) from error
        if error.code == "file_too_large":
            raise OutputLimitExceededError(SandboxEnvironmentLimits.MAX_READ_FILE_SIZE_STR, None) from error
        raise
