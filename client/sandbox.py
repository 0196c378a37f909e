"""`AsyncSandbox`, the client's handle on one sandbox. The blocking `Sandbox` is built on it."""

import builtins
import logging
import os
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from contextlib import aclosing, suppress
from typing import Any, Literal, TypedDict, cast
from urllib.parse import quote

from typing_extensions import Self, Unpack

from traforetto import errors
from traforetto.client import execs
from traforetto.client.client import Client, default_client
from traforetto.client.code import AsyncCodeRun, AsyncContexts, CodeResult, call_for, run_in_context
from traforetto.client.execs import MAX_OUTPUT_BYTES, AsyncExec, Command, ExecOptions
from traforetto.client.files import AsyncFiles
from traforetto.client.results import Result
from traforetto.client.transport.runtime import Runtime
from traforetto.client.transport.transport import SLOW_SECONDS, ApiCall, Transport, path_to
from traforetto.common.api import limits, models
from traforetto.common.api.storage import SAVED, SavedImage

log = logging.getLogger("traforetto")
_AUTO_RENEWED_TTL_SECONDS = 300
Policy = Literal["none", "public"] | Sequence[str]


class ForkOptions(TypedDict, total=False):
    name: str | None
    tags: Mapping[str, str] | None
    ttl_seconds: int | None
    on_expiry: models.OnExpiry | None
    keep_seconds: int | None
    auto_renew: bool


class CreateOptions(ForkOptions, total=False):
    cpu: int | None
    memory_mib: int | None
    virtualization: models.Virtualization | None
    env: Mapping[str, str] | None
    network: Policy | None
    idle_timeout_seconds: float | None
    command: Command | None
    workdir: str | None
    repo: str | None
    branch: str | None
    volumes: Mapping[str, str] | None
    image_command: bool | None
    image_user: bool | None
    prepare: Command | None
    idempotency_key: str | None


def _nothing() -> None:
    pass


class _OnAsyncio:
    """Gives the asyncio runtime at its first use. asyncio is slow to load, and the blocking client does without."""

    def __get__(self, instance: object, owner: type) -> Runtime:
        from traforetto.client.transport.asyncio_runtime import ASYNCIO

        return ASYNCIO


class AsyncSandbox:
    """A sandbox, from `create`, `connect` or `list`. Leaving an `async with` block deletes it."""

    _runtime = cast(Runtime, _OnAsyncio())

    def __init__(self, transport: Transport, info: models.Sandbox) -> None:
        self.id = info.sandbox_id
        self.info = info
        """The sandbox's fields as last seen; `refresh` asks again."""
        self._transport = transport.to_sandbox(info.sandbox_id, info.url)
        self.files = AsyncFiles(self._transport)
        self.contexts = AsyncContexts(self._transport)
        self._stop_renewing: Callable[[], object] = _nothing

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.id}>"

    def __getstate__(self) -> dict[str, Any]:
        """Leave the lease's renewal to the original when a copy is pickled."""
        return self.__dict__ | {"_stop_renewing": _nothing}

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, failure: BaseException | None, traceback: object) -> None:
        try:
            await self._runtime.shielded(self.delete())
        except errors.TraforettoError as error:
            if failure is None:
                raise
            note = f"{self.id} could not be deleted, and stays until its lease ends: {error}"
            getattr(failure, "add_note", log.warning)(note)  # Python 3.10 has no notes

    @classmethod
    async def create(
        cls, image: str | None = None, *, client: Client | None = None, **options: Unpack[CreateOptions]
    ) -> Self:
        """Create a sandbox, ready for use."""
        transport = Transport(client or default_client(), cls._runtime)
        body = _body_of(options, CreateOptions)
        key = {"idempotency-key": quote(body.pop("idempotency_key", None) or os.urandom(16).hex())}
        call = ApiCall.post("/sandboxes", body | {"image": image}, headers=key, silence_seconds=SLOW_SECONDS)

        async def undo() -> None:
            with suppress(errors.TraforettoError):
                await cls(transport, await transport.model(models.Sandbox, call.without_retries())).delete()

        try:
            sandbox = cls(transport, await transport.model(models.Sandbox, call))
        except BaseException as error:
            if call.delivery.possible and not isinstance(error, Exception):
                await cls._runtime.shielded(undo())
            raise
        if options.get("auto_renew"):
            sandbox._keep_renewing(body["ttl_seconds"])
        return sandbox

    @classmethod
    async def connect(cls, sandbox_id: str, *, client: Client | None = None) -> Self:
        """Find a sandbox that exists already. This neither wakes nor renews it."""
        sandbox_id = sandbox_id.strip()
        if not sandbox_id.startswith("sbx_"):
            error = errors.InvalidRequestError(
                "a sandbox's id begins with sbx_; use the id that the create returned"
            )
            error.code, error.status = "invalid_sandbox_id", 400
            raise error
        transport = Transport(client or default_client(), cls._runtime)
        return cls(transport, await transport.get(models.Sandbox, path_to("/sandboxes", sandbox_id)))

    @classmethod
    async def list(
        cls,
        *,
        tags: Mapping[str, str] | None = None,
        client: Client | None = None,
        on_unreachable: Callable[[Sequence[str]], object] | None = None,
    ) -> builtins.list[Self]:
        """List the caller's sandboxes that have all these tags.

        The ids of workers that do not answer go to `on_unreachable`, or else to the log.
        """
        transport, found = Transport(client or default_client(), cls._runtime), []
        wanted = [f"{name}:{value}" for name, value in (tags or {}).items()]
        query = {"tag": wanted, "limit": limits.MAX_LIST_PAGE}
        while True:
            page = await transport.get(models.SandboxPage, "/sandboxes", **query)
            found += [cls(transport, info) for info in page.sandboxes]
            if page.unreachable_workers and on_unreachable is not None:
                on_unreachable(page.unreachable_workers)
            elif page.unreachable_workers:
                log.warning(
                    "the list lacks the sandboxes of unreachable workers: %s", page.unreachable_workers
                )
            if page.next_cursor is None:
                return found
            query["cursor"] = page.next_cursor

    async def run(
        self,
        command: Command,
        *,
        stdin: str | bytes | None = None,
        check: bool = False,
        max_output_bytes: int = MAX_OUTPUT_BYTES,
        **options: Unpack[ExecOptions],
    ) -> Result:
        """Run a string with `sh -c`, or a list as it is, and wait for its end."""
        result = await execs.run(self._transport, command, stdin, max_output_bytes, options)
        return result.check() if check else result

    async def exec(
        self,
        command: Command,
        *,
        interactive: bool = False,
        wait_seconds: float | None = None,
        **options: Unpack[ExecOptions],
    ) -> AsyncExec:
        """Start a command in the background. With `interactive` or `tty` its input stays open.

        With `wait_seconds` it waits that long for the end, so that a short command takes one request.
        """
        interactive = interactive or options.get("tty", False)
        return await execs.start(self._transport, command, interactive, options, wait_seconds)

    def attach(self, exec_id: str, *, cursor: int = 0) -> AsyncExec:
        """Follow a command that was started earlier, perhaps by another process."""
        return AsyncExec(self._transport, exec_id, cursor=cursor)

    async def execs(self) -> builtins.list[models.RunningExec]:
        """List the execs that are running."""
        return (await self._transport.get(models.ExecList, "/exec")).execs

    async def open_shell(
        self, *, env: Mapping[str, str] | None = None, workdir: str | None = None, user: str | None = None
    ) -> str:
        """Open a shell and return its id. Commands that name it share their directory, variables and functions."""
        body = {"env": env and dict(env), "workdir": workdir, "user": user}
        shell = await self._transport.model(models.Shell, ApiCall.post("/shells", body, repeatable=False))
        return shell.shell_id

    async def shells(self) -> builtins.list[models.Shell]:
        return (await self._transport.get(models.ShellList, "/shells")).shells

    async def close_shell(self, shell_id: str) -> None:
        """End a shell, with its background jobs."""
        await self._remove("shell", shell_id)

    async def run_code(
        self,
        code: str,
        *,
        context: str | None = None,
        env: Mapping[str, str] | None = None,
        timeout_seconds: float | None = None,
    ) -> CodeResult:
        """Run Python as a notebook's cell: names last from one call to the next."""
        return await run_in_context(self._transport, call_for(code, context, env, timeout_seconds))

    async def start_code(
        self,
        code: str,
        *,
        context: str | None = None,
        env: Mapping[str, str] | None = None,
        timeout_seconds: float | None = None,
    ) -> AsyncCodeRun:
        """Start a cell in the background, to follow or to interrupt."""
        started = await self._transport.model(models.Exec, call_for(code, context, env, timeout_seconds))
        return AsyncCodeRun(self.attach(started.exec_id))

    async def refresh(self) -> models.Sandbox:
        return await self._update(ApiCall("GET"))

    async def renew(
        self,
        ttl_seconds: int,
        *,
        auto: bool = False,
        on_expiry: models.OnExpiry | None = None,
        keep_seconds: int | None = None,
    ) -> models.Sandbox:
        """End the lease this long from now. With `auto`, keep doing so until the next `renew` or `delete`.

        `on_expiry` and `keep_seconds` change what happens when it ends, and otherwise stay as they are.
        """
        lease = {"ttl_seconds": ttl_seconds, "on_expiry": on_expiry, "keep_seconds": keep_seconds}
        await self._update(ApiCall("PATCH", "/lease", lease))
        self._stop_renewing()
        if auto:
            self._keep_renewing(ttl_seconds)
        return self.info

    async def delete(self) -> None:
        """Delete the sandbox. It is no error if it has gone already."""
        self._stop_renewing()
        with suppress(errors.SandboxNotFoundError):
            await self._transport.fetch(ApiCall("DELETE"))

    async def hibernate(self) -> models.Sandbox:
        """Pause it until its next use. `kept` in the result says whether its processes survive."""
        return await self._change_state("hibernate")

    async def wake(self) -> models.Sandbox:
        return await self._change_state("wake")

    async def stop(self) -> models.Sandbox:
        """End its processes and keep its disk."""
        return await self._change_state("stop")

    async def start(self) -> models.Sandbox:
        return await self._change_state("start")

    async def restart(self) -> models.Sandbox:
        return await self._change_state("restart")

    async def fork(self, **options: Unpack[ForkOptions]) -> Self:
        """Create a sandbox from this one's disk."""
        body = _body_of(options, ForkOptions)
        call = ApiCall.post("/fork", body, silence_seconds=SLOW_SECONDS, repeatable=False)
        child = type(self)(self._transport, await self._transport.model(models.Sandbox, call))
        if options.get("auto_renew"):
            child._keep_renewing(body["ttl_seconds"])
        return child

    async def snapshot(self, name: str) -> SavedImage:
        """Save its files as the image `saved:NAME`, without its `env` and volumes. It runs on."""
        call = ApiCall.post("/snapshots", {"name": name.removeprefix(SAVED)}, silence_seconds=SLOW_SECONDS)
        return await self._transport.model(SavedImage, call)

    async def stats(self) -> models.Stats:
        return await self._transport.get(models.Stats, "/stats")

    async def logs(
        self, *, tail: int | None = None, timestamps: bool = False, follow: bool = False
    ) -> AsyncGenerator[str, None]:
        """Yield the lines that the main process has printed. With `follow`, also those to come."""
        call = ApiCall("GET", "/logs", {"tail": tail, "timestamps": timestamps, "follow": follow})
        pending = b""
        async with aclosing(self._transport.stream(call)) as chunks:
            async for chunk in chunks:
                *events, pending = (pending + chunk).split(b"\n\n")
                for event in events:
                    if event.startswith(b"data: "):
                        yield event[6:].replace(b"\ndata: ", b"\r").decode(errors="replace")

    async def open_session(self, timeout_seconds: float | None = None) -> models.Session:
        """Keep the sandbox from hibernating by itself, until the session is closed or times out."""
        body = {"timeout_seconds": timeout_seconds}
        call = ApiCall.post("/sessions", body, silence_seconds=SLOW_SECONDS, repeatable=False)
        return await self._transport.model(models.Session, call)

    async def sessions(self) -> builtins.list[models.Session]:
        return (await self._transport.get(models.SessionList, "/sessions")).sessions

    async def close_session(self, session_id: str) -> None:
        await self._remove("session", session_id)

    async def set_network(self, network: Policy) -> models.Sandbox:
        """Change what it may reach, and end the connections that are no longer allowed."""
        return await self._update(ApiCall.post("/network", {"network": _policy_of(network)}, method="PATCH"))

    async def network(self) -> models.NetworkReport:
        """Fetch its network policy, and what that has lately refused."""
        return await self._transport.get(models.NetworkReport, "/network")

    async def preview(self, port: int, *, ttl_seconds: int | None = None) -> models.Preview:
        """Make a new address for the web app on this port. Whoever has it can use that port."""
        call = ApiCall.post("/previews", {"port": port, "ttl_seconds": ttl_seconds}, repeatable=False)
        return await self._transport.model(models.Preview, call)

    async def previews(self) -> builtins.list[models.Preview]:
        return (await self._transport.get(models.PreviewList, "/previews")).previews

    async def revoke_preview(self, preview_id: str) -> None:
        await self._remove("preview", preview_id)

    async def add_peer(self, public_key: str) -> models.Peer:
        """Let the holder of a WireGuard key reach its TCP ports and SSH."""
        return await self._transport.model(models.Peer, ApiCall.post("/peers", {"public_key": public_key}))

    async def peers(self) -> builtins.list[models.Peer]:
        return (await self._transport.get(models.PeerList, "/peers")).peers

    async def revoke_peer(self, peer_id: str) -> None:
        await self._remove("peer", peer_id)

    async def token(self, ttl_seconds: int | None = None) -> models.SandboxToken:
        """Make a short-lived token for this one sandbox, to hand to a browser or another program."""
        call = ApiCall.post("/tokens", {"ttl_seconds": ttl_seconds})
        return await self._transport.model(models.SandboxToken, call)

    def port_url(self, port: int) -> str:
        """The URL of the HTTP server on this port of the guest."""
        return f"{self._transport.base}/ports/{port:d}/"

    async def _remove(self, kind: str, member_id: str) -> None:
        await self._transport.fetch(ApiCall("DELETE", path_to(f"/{kind}s", member_id), repeatable=False))

    async def _change_state(self, action: str) -> models.Sandbox:
        call = ApiCall("POST", f"/{action}", silence_seconds=SLOW_SECONDS, repeatable=False)
        return await self._update(call)

    async def _update(self, call: ApiCall) -> models.Sandbox:
        self.info = await self._transport.model(models.Sandbox, call)
        return self.info

    def _keep_renewing(self, ttl_seconds: int) -> None:
        async def step() -> bool:
            try:
                await self._update(ApiCall("PATCH", "/lease", {"ttl_seconds": ttl_seconds}))
            except errors.SandboxNotFoundError:
                return False
            except Exception as error:  # a token function may raise anything, and work the next time
                log.warning("could not renew the lease of %s: %s", self.id, error)
            return True

        self._stop_renewing = self._runtime.repeat(int(ttl_seconds) / 3, step)


def _body_of(options: Mapping[str, Any], kind: type) -> dict[str, Any]:
    body = execs.checked_options(options, kind)
    if body.pop("auto_renew", False) and body.get("ttl_seconds") is None:
        body["ttl_seconds"] = _AUTO_RENEWED_TTL_SECONDS
    return body | {
        "command": execs.words_of(body.get("command")),
        "prepare": execs.words_of(body.get("prepare")),
        "network": _policy_of(body.get("network")),
    }


def _policy_of(network: Policy | None) -> object:
    return {"allow": network} if isinstance(network, list | tuple) else network
