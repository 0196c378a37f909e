"""What one client may hold of a service at once. Only that client ever waits on it, or is refused by it."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from functools import cached_property
from weakref import WeakValueDictionary

from traforetto.common.api.errors import ApiError, Code
from traforetto.common.api.limits import KIB, MIB
from traforetto.common.fairness.pacing import Activity, Pacer

UNSHARED_SLOTS = 32
SMALL_MESSAGE_BYTES = 96 * KIB
_MEDIUM_MESSAGE_BYTES = 1 * MIB


class ByteBudget:
    """Memory that is lent in the order of asking. Holding one part while asking for another could deadlock."""

    def __init__(self, total: int) -> None:
        self._total = self._free = total
        self._queue = asyncio.Lock()
        self._returned = asyncio.Event()

    @asynccontextmanager
    async def hold(self, size: int) -> AsyncIterator[None]:
        size = min(size, self._total)
        async with self._queue:
            while self._free < size:
                self._returned.clear()
                await self._returned.wait()
            self._free -= size
        try:
            yield
        finally:
            self._free += size
            self._returned.set()


class ClientBudget:
    def __init__(self, client_id: str = "", contended: Callable[[], bool] = lambda: False) -> None:
        self.client_id = client_id
        self.pacer = Pacer(contended)
        self.open_requests = 0
        self.shared_slots: Counter[str] = Counter()

    @cached_property
    def bodies(self) -> ByteBudget:
        return ByteBudget(16 * MIB)

    @cached_property
    def commands(self) -> ByteBudget:
        """Large ones that are being started, each of which is copied several times on its way."""
        return ByteBudget(4 * MIB)

    @cached_property
    def listings(self) -> asyncio.Lock:
        """For a large answer that has to be whole before it can be sent."""
        return asyncio.Lock()

    @cached_property
    def scans(self) -> asyncio.Semaphore:
        """For work that reads all of something: a guest's disk, a log, or the fleet."""
        return asyncio.Semaphore(2)

    @cached_property
    def saves(self) -> asyncio.Semaphore:
        return asyncio.Semaphore(2)

    @asynccontextmanager
    async def scanning_aside(self) -> AsyncIterator[None]:
        """For a scan in a thread or a program. It still competes with the loop, so its time is counted."""
        async with self.scans:
            await self.pacer.next_step()
            began = time.monotonic()
            yield
            self.pacer.add(time.monotonic() - began)

    @cached_property
    def look_ups(self) -> asyncio.Semaphore:
        return asyncio.Semaphore(8)

    @cached_property
    def messages(self) -> tuple[asyncio.Semaphore, asyncio.Semaphore]:
        """Medium and large ones on WebSockets."""
        return asyncio.Semaphore(32), asyncio.Semaphore(1)


class Budgets:
    """A budget lasts for as long as a request, a connection or a sandbox holds it."""

    def __init__(self) -> None:
        self.activity = Activity()
        self._budgets: WeakValueDictionary[tuple[str, bool], ClientBudget] = WeakValueDictionary()

    def of(self, client_id: str, is_client: bool = True) -> ClientBudget:
        if (budget := self._budgets.get((client_id, is_client))) is None:
            budget = ClientBudget(client_id, lambda: self.activity.others_than(client_id))
            self._budgets[client_id, is_client] = budget
        return budget


class Slots:
    """A limit for one sandbox. Past its first few, all of a client's sandboxes share one such limit too."""

    def __init__(self, budget: ClientBudget, most: int, code: Code, what: str, fix: str) -> None:
        self.taken = 0
        self._shared = budget.shared_slots
        self._most = most
        self._code = code
        self._what = what
        self._fix = fix

    def take(self) -> None:
        shared = self.taken >= UNSHARED_SLOTS
        if self.taken >= self._most or (shared and self._shared[self._code] >= self._most):
            who = (
                "this sandbox already has"
                if self.taken >= self._most
                else "this client's sandboxes have over"
            )
            raise ApiError(self._code, f"{who} {self._most} {self._what}; {self._fix}", retry_after=1)
        self.take_anyway()

    def take_anyway(self) -> None:
        """For what was let in before a restart."""
        self._shared[self._code] += self.taken >= UNSHARED_SLOTS
        self.taken += 1

    def give_back(self) -> None:
        self.taken -= 1
        self._shared[self._code] -= self.taken >= UNSHARED_SLOTS

    @contextmanager
    def held(self) -> Iterator[None]:
        self.take()
        try:
            yield
        finally:
            self.give_back()


class MessageAllowance:
    """Leave to hold one WebSocket message, which is asked for in steps as the message turns out larger."""

    def __init__(self, budget: ClientBudget) -> None:
        self._budget = budget
        self._steps = 0

    def covers(self, size: int) -> bool:
        return self._steps >= (size > SMALL_MESSAGE_BYTES) + (size > _MEDIUM_MESSAGE_BYTES)

    async def grow(self, size: int) -> None:
        while not self.covers(size):
            await self._budget.messages[self._steps].acquire()
            self._steps += 1

    def release(self) -> None:
        while self._steps:
            self._steps -= 1
            self._budget.messages[self._steps].release()
