"""The `traforetto` sandbox of Inspect AI, which finds it by an entry point."""

import hashlib
import logging
import os
import posixpath
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from shlex import quote
from typing import Any, Literal, overload

import anyio
from pydantic import BaseModel, ConfigDict

from traforetto import AsyncImages, AsyncSandbox, errors
from traforetto.common.api.models import Virtualization
from traforetto.integrations._extras import from_extra

with from_extra("inspect"):
    from inspect_ai import util
    from inspect_ai.util import ExecResult, SandboxEnvironment, SandboxEnvironmentConfigType

    from traforetto.integrations._compose import ComposeService, of_document, of_file

__all__ = ["TraforettoConfig", "TraforettoEnvironment"]

log = logging.getLogger(__name__)
_TAG = {"created-by": "inspect"}
_QUEUE_SECONDS = 3600
_KEPT_SECONDS = 4 * 3600
_CANNOT_RUN, _NOT_FOUND = 126, 127

_open: dict[AsyncSandbox, SandboxEnvironmentConfigType | None] = {}
_built: dict[str, str] = {}
_building: dict[str, anyio.Lock] = {}


class TraforettoConfig(BaseModel):
    """What each sample's sandbox is made with. In its place may stand an image, a Dockerfile or a Compose file."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    image: str | None = None
    cpu: int | None = None
    memory_mib: int | None = None
    virtualization: Virtualization | None = None
    network: Literal["none", "public"] | tuple[str, ...] | None = None


@util.sandboxenv(name="traforetto")
class TraforettoEnvironment(SandboxEnvironment):
    def __init__(self, sandbox: AsyncSandbox, user: str | None = None, workdir: str | None = None) -> None:
        super().__init__()
        self.sandbox = sandbox
        self._user = user
        self._workdir = workdir

    @classmethod
    def config_files(cls) -> list[str]:
        return ["compose.yaml", "compose.yml", "docker-compose.yaml", "docker-compose.yml", "Dockerfile"]

    @classmethod
    def config_deserialize(cls, config: dict[str, Any]) -> BaseModel:
        return util.ComposeConfig(**config) if "services" in config else TraforettoConfig(**config)

    @classmethod
    async def sample_init(
        cls, task_name: str, config: SandboxEnvironmentConfigType | None, metadata: dict[str, str]
    ) -> dict[str, SandboxEnvironment]:
        service = _service_of(config, metadata)
        tags, deadline = _TAG | {"task": task_name[:512]}, time.monotonic() + _QUEUE_SECONDS
        while True:
            try:
                if service.build:
                    service.create["image"] = await _build(service.build)
                sandbox = await AsyncSandbox.create(tags=tags, auto_renew=True, **service.create)
            except errors.InvalidRequestError as error:
                if not str(error).startswith("image_command:"):
                    raise
                service.create["image_command"] = False  # it has none, and needs none
            except (errors.NoCapacityError, errors.LimitError):
                # Inspect may run more samples at once than the fleet or the quota holds. They take turns.
                if time.monotonic() > deadline:
                    raise
                await anyio.sleep(1)
            else:
                _open[sandbox] = config
                return {"default": cls(sandbox, service.user, service.workdir)}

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
        _built.clear()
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
        cwd, user = self._path(cwd) if cwd else self._workdir, user or self._user
        with _as_inspect_errors():
            try:
                result = await self.sandbox.run(
                    cmd,
                    stdin=input,
                    workdir=cwd,
                    env=env,
                    user=user,
                    timeout_seconds=timeout or None,
                    max_output_bytes=util.SandboxEnvironmentLimits.MAX_EXEC_OUTPUT_SIZE,
                )
            except errors.CommandNotFoundError as error:
                # Some shells do not tell a file that may not be run from one that is not there.
                exists = ["test", "-e", cmd[0]]
                if "/" in cmd[0] and (await self.sandbox.run(exists, workdir=cwd)).exit_code == 0:
                    raise PermissionError(f"{cmd[0]}: Permission denied") from None
                return ExecResult(False, _NOT_FOUND, "", str(error))
            except errors.InvalidRequestError as error:
                if error.code != "invalid_workdir":
                    raise
                return ExecResult(False, _CANNOT_RUN, "", str(error))
        if result.timed_out:
            message = f"the command timed out after {timeout} s"
            raise util.SandboxTimeoutError(message, result.stdout + result.stderr, reason="command")
        if result.exit_code == _CANNOT_RUN and f" {cmd[0]}: Permission denied" in result.stderr:
            raise PermissionError(result.stderr.strip())
        return ExecResult(result.exit_code == 0, result.exit_code, result.stdout, result.stderr)

    async def write_file(self, file: str, contents: str | bytes, *, user: str | None = None) -> None:
        with _as_inspect_errors():
            await self.sandbox.files.write(self._path(file), contents, user=user or self._user)

    @overload
    async def read_file(self, file: str, text: Literal[True] = True, *, user: str | None = None) -> str: ...

    @overload
    async def read_file(self, file: str, text: Literal[False], *, user: str | None = None) -> bytes: ...

    async def read_file(self, file: str, text: bool = True, *, user: str | None = None) -> str | bytes:
        with _as_inspect_errors():
            max_bytes = util.SandboxEnvironmentLimits.MAX_READ_FILE_SIZE
            data = await self.sandbox.files.read_bytes(
                self._path(file), user=user or self._user, max_bytes=max_bytes
            )
        return data.decode() if text else data

    async def connection(self, *, user: str | None = None) -> util.SandboxConnection:
        as_user = f" --user {quote(user)}" if user else ""
        command = f"traforetto shell {self.sandbox.id}{as_user}"
        return util.SandboxConnection(type="traforetto", command=command)

    def default_polling_interval(self) -> float:
        return 0.2

    def _path(self, path: str) -> str:
        return posixpath.join(self._workdir or "", path)


def _service_of(config: SandboxEnvironmentConfigType | None, metadata: dict[str, str]) -> ComposeService:
    if isinstance(config, util.ComposeConfig):
        return of_document(config.model_dump(exclude_none=True, by_alias=True), Path(), os.environ)
    if isinstance(config, BaseModel):
        return ComposeService(config.model_dump())
    if config is not None and util.is_compose_yaml(config):
        variables = {
            f"SAMPLE_METADATA_{name.replace(' ', '_').upper()}": str(value)
            for name, value in metadata.items()
        }
        return of_file(config, variables)
    if config and util.is_dockerfile(config):
        # It has no network, as in Inspect's own Compose file for a Dockerfile.
        build = {"context": Path(config).parent, "dockerfile": Path(config)}
        return ComposeService({"network": "none", "image_user": True}, build)
    return ComposeService({"image": config})


async def _build(arguments: dict[str, Any]) -> str:
    """Build an image once for all of a task's samples, and return its pinned name."""
    name = "inspect-" + hashlib.sha256(repr((os.getcwd(), arguments)).encode()).hexdigest()[:16]
    async with _building.setdefault(name, anyio.Lock()):
        if name not in _built:
            image = await AsyncImages().build(name, **arguments)
            _built[name] = f"{image.image}@{image.digest}"
        return _built[name]


@contextmanager
def _as_inspect_errors() -> Iterator[None]:
    try:
        yield
    except (errors.UnavailableError, errors.SandboxNotFoundError, errors.InvalidStateError) as error:
        raise util.SandboxUnavailableError(str(error)) from error
    except errors.PathIsDirectoryError as error:
        raise IsADirectoryError(f"Is a directory: {error}") from error
    except errors.TraforettoError as error:
        if error.code == "invalid_user":
            raise util.SandboxUserUnsupportedError(str(error)) from error
        if error.code == "file_too_large":
            limit = util.SandboxEnvironmentLimits.MAX_READ_FILE_SIZE_STR
            raise util.OutputLimitExceededError(limit, None) from error
        raise
