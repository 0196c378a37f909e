"""`Sandbox` and the other blocking classes. Each method runs its asynchronous twin on the caller's thread."""

import builtins
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator, Mapping, Sequence
from functools import wraps
from typing import Any, Concatenate, ParamSpec, cast

from typing_extensions import Self, Unpack

from traforetto.client.client import Client
from traforetto.client.code import AsyncCodeRun, AsyncContexts
from traforetto.client.execs import AsyncExec
from traforetto.client.files import AsyncFiles
from traforetto.client.results import Result
from traforetto.client.sandbox import AsyncSandbox, CreateOptions, ForkOptions
from traforetto.client.storage import AsyncImages, AsyncVolumes
from traforetto.client.transport.blocking_runtime import BLOCKING
from traforetto.client.transport.runtime import T, finish, iterate
from traforetto.client.watch import AsyncWatch
from traforetto.common.api import models

P = ParamSpec("P")


def _blocking(
    method: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[Any, P], T]:
    return _wrapping(lambda result: cast(T, result), method)


def _wrapping(
    wrapper: Callable[[Any], T], method: Callable[Concatenate[Any, P], Coroutine[Any, Any, Any]]
) -> Callable[Concatenate[Any, P], T]:
    @wraps(method)
    def call(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return wrapper(finish(method(self._core, *args, **kwargs)))

    return call


def _iterating(
    method: Callable[Concatenate[Any, P], AsyncGenerator[T, None]],
) -> Callable[Concatenate[Any, P], Generator[T, None, None]]:
    @wraps(method)
    def call(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> Generator[T, None, None]:
        return iterate(method(self._core, *args, **kwargs))

    return call


class _Core(AsyncSandbox):
    _runtime = BLOCKING


class _ImagesCore(AsyncImages):
    _sandboxes = _Core


class _VolumesCore(AsyncVolumes):
    _sandboxes = _Core


class Images:
    """The caller's saved images. One is named as `NAME` or `NAME@DIGEST`, with or without `saved:`."""

    def __init__(self, client: Client | None = None) -> None:
        self._core = _ImagesCore(client)

    list = _blocking(AsyncImages.list)
    get = _blocking(AsyncImages.get)
    delete = _blocking(AsyncImages.delete)
    build = _blocking(AsyncImages.build)


class Volumes:
    """The caller's volumes. A create mounts them, as in `volumes={"/data": "NAME"}`."""

    def __init__(self, client: Client | None = None) -> None:
        self._core = _VolumesCore(client)

    create = _blocking(AsyncVolumes.create)
    list = _blocking(AsyncVolumes.list)
    get = _blocking(AsyncVolumes.get)
    delete = _blocking(AsyncVolumes.delete)


class Exec:
    """A command in a sandbox. It runs on whether or not anybody follows it."""

    def __init__(self, core: AsyncExec) -> None:
        self.id = core.id
        self.pid = core.pid
        self._core = core

    def __repr__(self) -> str:
        return f"<Exec {self.id}>"

    @property
    def cursor(self) -> int:
        """Where its output has been read to. `attach` can go on from there."""
        return self._core.cursor

    @property
    def ending(self) -> Result | None:
        """How it ended, without its output, once that has been seen."""
        return self._core.ending

    info = _blocking(AsyncExec.info)
    poll = _blocking(AsyncExec.poll)
    stream = _iterating(AsyncExec.stream)
    wait = _blocking(AsyncExec.wait)
    write = _blocking(AsyncExec.write)
    close_stdin = _blocking(AsyncExec.close_stdin)
    signal = _blocking(AsyncExec.signal)
    kill = _blocking(AsyncExec.kill)
    resize = _blocking(AsyncExec.resize)


class CodeRun:
    """Code that is running in a context."""

    def __init__(self, core: AsyncCodeRun) -> None:
        self._core = core

    events = _iterating(AsyncCodeRun.events)
    wait = _blocking(AsyncCodeRun.wait)
    interrupt = _blocking(AsyncCodeRun.interrupt)


class Contexts:
    """A sandbox's interpreters. `run_code` starts one for Python by itself."""

    def __init__(self, core: AsyncContexts) -> None:
        self._core = core

    start = _blocking(AsyncContexts.start)
    list = _blocking(AsyncContexts.list)
    delete = _blocking(AsyncContexts.delete)


class Watch:
    """A watch on a directory's changes. Leaving a `with` block ends it."""

    def __init__(self, core: AsyncWatch) -> None:
        self.id = core.id
        self._core = core

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    events = _iterating(AsyncWatch.events)
    close = _blocking(AsyncWatch.close)


class Files:
    """A sandbox's files. A relative path starts at the guest user's home."""

    def __init__(self, core: AsyncFiles) -> None:
        self._core = core

    write = _blocking(AsyncFiles.write)
    read = _blocking(AsyncFiles.read)
    read_bytes = _blocking(AsyncFiles.read_bytes)
    stream = _iterating(AsyncFiles.stream)
    list = _blocking(AsyncFiles.list)
    stat = _blocking(AsyncFiles.stat)
    mkdir = _blocking(AsyncFiles.mkdir)
    move = _blocking(AsyncFiles.move)
    watch = _wrapping(Watch, AsyncFiles.watch)
    remove = _blocking(AsyncFiles.remove)
    upload = _blocking(AsyncFiles.upload)
    download = _blocking(AsyncFiles.download)


class Sandbox:
    """A sandbox, from `create`, `connect` or `list`. Leaving a `with` block deletes it."""

    def __init__(self, core: AsyncSandbox) -> None:
        self.id = core.id
        self.files = Files(core.files)
        self.contexts = Contexts(core.contexts)
        self._core = core

    def __repr__(self) -> str:
        return f"<Sandbox {self.id}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, failure: BaseException | None, traceback: object) -> None:
        finish(self._core.__aexit__(kind, failure, traceback))

    @classmethod
    def create(
        cls, image: str | None = None, *, client: Client | None = None, **options: Unpack[CreateOptions]
    ) -> Self:
        """Create a sandbox, ready for use."""
        return cls(finish(_Core.create(image, client=client, **options)))

    @classmethod
    def connect(cls, sandbox_id: str, *, client: Client | None = None) -> Self:
        """Find a sandbox that exists already. This neither wakes nor renews it."""
        return cls(finish(_Core.connect(sandbox_id, client=client)))

    @classmethod
    def list(
        cls,
        *,
        tags: Mapping[str, str] | None = None,
        client: Client | None = None,
        on_unreachable: Callable[[Sequence[str]], object] | None = None,
    ) -> builtins.list[Self]:
        """List the caller's sandboxes that have all these tags.

        The ids of workers that do not answer go to `on_unreachable`, or else to the log.
        """
        found = finish(_Core.list(tags=tags, client=client, on_unreachable=on_unreachable))
        return [cls(core) for core in found]

    @property
    def info(self) -> models.Sandbox:
        """The sandbox's fields as last seen; `refresh` asks again."""
        return self._core.info

    def attach(self, exec_id: str, *, cursor: int = 0) -> Exec:
        """Follow a command that was started earlier, perhaps by another process."""
        return Exec(self._core.attach(exec_id, cursor=cursor))

    def fork(self, **options: Unpack[ForkOptions]) -> Self:
        """Create a sandbox from this one's disk."""
        return type(self)(finish(self._core.fork(**options)))

    def port_url(self, port: int) -> str:
        """The URL of the HTTP server on this port of the guest."""
        return self._core.port_url(port)

    run = _blocking(AsyncSandbox.run)
    exec = _wrapping(Exec, AsyncSandbox.exec)
    execs = _blocking(AsyncSandbox.execs)
    open_shell = _blocking(AsyncSandbox.open_shell)
    shells = _blocking(AsyncSandbox.shells)
    close_shell = _blocking(AsyncSandbox.close_shell)
    run_code = _blocking(AsyncSandbox.run_code)
    start_code = _wrapping(CodeRun, AsyncSandbox.start_code)
    refresh = _blocking(AsyncSandbox.refresh)
    renew = _blocking(AsyncSandbox.renew)
    delete = _blocking(AsyncSandbox.delete)
    hibernate = _blocking(AsyncSandbox.hibernate)
    wake = _blocking(AsyncSandbox.wake)
    stop = _blocking(AsyncSandbox.stop)
    start = _blocking(AsyncSandbox.start)
    restart = _blocking(AsyncSandbox.restart)
    snapshot = _blocking(AsyncSandbox.snapshot)
    stats = _blocking(AsyncSandbox.stats)
    logs = _iterating(AsyncSandbox.logs)
    open_session = _blocking(AsyncSandbox.open_session)
    sessions = _blocking(AsyncSandbox.sessions)
    close_session = _blocking(AsyncSandbox.close_session)
    set_network = _blocking(AsyncSandbox.set_network)
    network = _blocking(AsyncSandbox.network)
    preview = _blocking(AsyncSandbox.preview)
    previews = _blocking(AsyncSandbox.previews)
    revoke_preview = _blocking(AsyncSandbox.revoke_preview)
    add_peer = _blocking(AsyncSandbox.add_peer)
    peers = _blocking(AsyncSandbox.peers)
    revoke_peer = _blocking(AsyncSandbox.revoke_peer)
    token = _blocking(AsyncSandbox.token)
