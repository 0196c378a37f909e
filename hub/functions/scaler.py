"""Lends each call an instance of its function: more as calls wait, within the limits, and none when idle."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import partial

import sqlalchemy as sa

from traforetto import errors
from traforetto.common.api.errors import ApiError, invalid_request, no_capacity
from traforetto.hub import tables
from traforetto.hub.apps.directory import DeployedFunction, function_not_found
from traforetto.hub.apps.models import FunctionRequest
from traforetto.hub.context import Hub
from traforetto.hub.errors import HubError
from traforetto.hub.functions.instance import Instance, InstanceError

_QUEUE_SECONDS = 5
_START_SECONDS = 300  # which may pull an image or boot a VM
_CHECK_SECONDS = 30
_RETRY_SECONDS = 0.25
_MAX_WAITING = 128
_CLOSE_SECONDS = 5
_NO_CAPACITY = (errors.NoCapacityError, errors.LimitError)


@dataclass(eq=False)
class _Group:
    """The instances of one version of one function."""

    app_id: str
    function: DeployedFunction
    idle: list[Instance] = field(default_factory=list)
    waiting: deque[asyncio.Future[Instance]] = field(default_factory=deque)
    size: int = 0  # with those that are starting
    starting: int = 0
    start_error: str | None = None  # why the fleet last gave it none

    @property
    def is_starving(self) -> bool:
        has_none = self.size == self.starting and (self.start_error is not None or not self.size)
        return bool(self.waiting) and has_none


class Scaler:
    def __init__(self, hub: Hub) -> None:
        self.total = 0
        self._hub = hub
        self._groups: dict[tuple[str, int], _Group] = {}
        self._wanting: dict[_Group, None] = {}
        self._idle: dict[Instance, tuple[_Group, asyncio.TimerHandle]] = {}  # the oldest first
        self._of_app: Counter[str] = Counter()
        self._leaving: set[asyncio.Task[None]] = set()

    @asynccontextmanager
    async def lend(self, app_id: str, function: DeployedFunction) -> AsyncIterator[Instance]:
        """Lend an instance, which an error in the block ends. Raises ApiError if full, InstanceError if none starts."""
        key = function.function_id, function.current.version
        group = self._groups.setdefault(key, _Group(app_id, function))
        instance = await self._take(group)
        try:
            yield instance
        except BaseException:
            self._discard(group, instance)
            self._grow_all()
            raise
        self._give_back(group, instance)

    async def check(self, app_id: str, name: str, wanted: FunctionRequest) -> None:
        """Check a function's syntax with its own image's interpreter, in a new sandbox, as a parser can be crashed."""
        client, deadline = self._hub.fleet.impatient_client_of(app_id), time.monotonic() + _QUEUE_SECONDS
        start = partial(Instance.start, client, name, wanted, wanted.source.encode(), check=True)
        try:
            while isinstance(instance := await self._try_start(app_id, start), str):
                if time.monotonic() > deadline:
                    raise no_capacity(f"the fleet gave no sandbox to check the source in: {instance}")
            try:
                async with asyncio.timeout(_CHECK_SECONDS):
                    verdict = await instance.verdict()
            finally:
                await self._hub.tasks.finish(instance.close())
        except (InstanceError, TimeoutError) as error:
            cause = str(error) or "it hangs"
            raise invalid_request(f"{wanted.runtime} cannot run with these settings: {cause}") from None
        if "error" in verdict:
            line = verdict["line"] if isinstance(verdict.get("line"), int) else 1
            raise HubError("syntax_error", f"source: line {line}: {str(verdict['error'])[:1000]}", line=line)

    async def close(self) -> None:
        while self._evict():
            pass
        if self._leaving:
            await asyncio.wait(self._leaving, timeout=_CLOSE_SECONDS)

    async def _take(self, group: _Group) -> Instance:
        while group.idle:
            self._idle.pop(instance := group.idle.pop())[1].cancel()
            if instance.is_open:
                return instance
            self._discard(group, instance)
        if len(group.waiting) >= _MAX_WAITING:
            raise _too_many()
        turn: asyncio.Future[Instance] = asyncio.get_running_loop().create_future()
        group.waiting.append(turn)
        self._wanting[group] = None
        self._grow_all()
        try:
            await asyncio.wait([turn], timeout=_QUEUE_SECONDS)
            while not turn.done() and group.size == group.starting > 0 and group.start_error is None:
                await asyncio.wait([turn], timeout=_RETRY_SECONDS)
        except BaseException:
            if turn.done() and turn.exception() is None:
                self._give_back(group, turn.result())
            raise
        finally:
            if not turn.done():
                group.waiting.remove(turn)
                self._grow_all()
        if turn.done():
            return turn.result()
        raise no_capacity(group.start_error) if group.start_error else _too_many()

    def _give_back(self, group: _Group, instance: Instance) -> None:
        if group.size - group.starting > 1 and any(other.is_starving for other in self._wanting):
            self._discard(group, instance)
        elif group.waiting:
            return group.waiting.popleft().set_result(instance)
        else:
            seconds = self._hub.settings.function_idle_seconds
            timer = asyncio.get_running_loop().call_later(seconds, self._expire, instance)
            self._idle[instance] = group, timer
            group.idle.append(instance)
        return self._grow_all()

    def _grow_all(self) -> None:
        """Start instances for waiting calls. While a function has calls and no instance, no other gets a second."""
        settings = self._hub.settings
        for group in sorted(self._wanting, key=lambda group: group.size):
            while group.starting < len(group.waiting) and group.size < settings.function_concurrency:
                if group.size and any(other.is_starving for other in self._wanting):
                    break
                if self._of_app[group.app_id] >= max(settings.function_sandboxes // 2, 1):
                    has_capacity = self._evict(group.app_id)
                else:
                    has_capacity = self.total < settings.function_sandboxes or self._evict()
                if not has_capacity:
                    break
                self._count(group, 1)
                group.starting += 1
                self._hub.tasks.spawn(self._grow(group), detached=True)
            if not group.waiting:
                del self._wanting[group]
                self._count(group, 0)

    async def _grow(self, group: _Group) -> None:
        current, client = group.function.current, self._hub.fleet.impatient_client_of(group.app_id)
        instance: Instance | str | None = None
        try:
            source = await self._hub.database.run(partial(_source_of, group.function))
            start = partial(Instance.start, client, current.name, current, source)
            instance = await self._try_start(group.app_id, start)
        except (InstanceError, ApiError) as error:
            if group.size == group.starting:
                while group.waiting:
                    group.waiting.popleft().set_exception(error)
            await asyncio.sleep(_RETRY_SECONDS * bool(group.waiting))
        finally:
            group.starting -= 1
            group.start_error = instance if isinstance(instance, str) else None
            if not isinstance(instance, Instance):
                self._count(group, -1)
        if isinstance(instance, Instance):
            self._give_back(group, instance)
        else:
            self._grow_all()

    async def _try_start(self, app_id: str, start: Callable[[], Awaitable[Instance]]) -> Instance | str:
        """Start an instance, or else free capacity or wait a little and return why none can start yet."""
        try:
            async with asyncio.timeout(_START_SECONDS):
                return await start()
        except _NO_CAPACITY as error:
            self._evict(app_id if isinstance(error, errors.LimitError) else None)
            await (asyncio.wait(self._leaving) if self._leaving else asyncio.sleep(_RETRY_SECONDS))
            return str(error)
        except errors.InvalidRequestError as error:
            advice = f"; an app's saved images are those of the client {app_id}" * ("saved:" in str(error))
            raise InstanceError(f"{error}{advice}") from None
        except (errors.TraforettoError, TimeoutError) as error:
            if isinstance(error, errors.UnavailableError) and error.status in (None, 503):
                await asyncio.sleep(_RETRY_SECONDS)  # the fleet may be restarting
                return str(error)
            raise no_capacity(f"the fleet gave no sandbox: {str(error) or 'it took too long'}") from None

    def _evict(self, app_id: str | None = None) -> bool:
        found = next((one for one, (group, _) in self._idle.items() if app_id in (None, group.app_id)), None)
        if found is not None:
            self._expire(found)
        return found is not None

    def _expire(self, instance: Instance) -> None:
        group, timer = self._idle.pop(instance)
        timer.cancel()
        group.idle.remove(instance)
        self._discard(group, instance)

    def _discard(self, group: _Group, instance: Instance) -> None:
        self._count(group, -1)
        self._leaving.add(task := self._hub.tasks.spawn(instance.close(), detached=True))
        task.add_done_callback(self._leaving.discard)

    def _count(self, group: _Group, change: int) -> None:
        group.size += change
        self.total += change
        self._of_app[group.app_id] += change
        if not self._of_app[group.app_id]:
            del self._of_app[group.app_id]
        key = group.function.function_id, group.function.current.version
        if group.size or group.waiting:
            self._groups[key] = group
        else:
            self._groups.pop(key, None)


def _source_of(function: DeployedFunction, connection: sa.Connection) -> bytes:
    query = sa.select(tables.versions.c.source).filter_by(function_id=function.function_id)
    if (source := connection.scalar(query.filter_by(version=function.current.version))) is None:
        raise function_not_found(function.current.name)
    return bytes(source)


def _too_many() -> ApiError:
    return ApiError("too_many_requests", "too many calls at once; try again", retry_after=1)
