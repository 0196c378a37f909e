"""Per-client limits on memory and concurrent work. Only the client that reaches one waits, or is refused."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from weakref import WeakValueDictionary

from traforetto.common.api.errors import ApiError, Code
from traforetto.common.api.limits import KIB, MIB
from traforetto.common.fairness.pacing import Activity, Pacer

UNSHARED_SLOTS = 32
SMALL_MESSAGE_BYTES = 96 * KIB
_MEDIUM_MESSAGE_BYTES = 1 * MIB


class ByteBudget:
    """A semaphore of bytes, served in order. Holding one part while asking for another could deadlock."""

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
    """All of one client's limits at one service."""

    def __init__(self, client_id: str = "", contended: Callable[[], bool] = lambda: False) -> None:
        self.client_id = client_id
        self.pacer = Pacer(contended)
        self.open_requests = 0
        self.shared_slots: Counter[str] = Counter()
        self.bodies = ByteBudget(16 * MIB)
        self.commands = ByteBudget(4 * MIB)  # large ones being started, each of which is copied several times
        self.listings = asyncio.Lock()  # for a large response that must be whole before it is sent
        self.scans = asyncio.Semaphore(2)  # for reading all of a guest's disk, a log, or the fleet
        self.saves = asyncio.Semaphore(2)
        self.look_ups = asyncio.Semaphore(8)
        self.messages = asyncio.Semaphore(32), asyncio.Semaphore(1)  # medium and large ones on WebSockets

    @asynccontextmanager
    async def background_scan(self) -> AsyncIterator[None]:
        """Hold a slot for a scan in a thread or a program, and charge its time: it competes with the loop."""
        async with self.scans:
            await self.pacer.next_step()
            began = time.monotonic()
            yield
            self.pacer.add(time.monotonic() - began)


class Budgets:
    """Every client's budget. Each lasts for as long as a request, a connection or a sandbox holds it."""

    def __init__(self) -> None:
        self.activity = Activity()
        self._budgets: WeakValueDictionary[tuple[str, bool], ClientBudget] = WeakValueDictionary()

    def of(self, client_id: str, is_client: bool = True) -> ClientBudget:
        if (budget := self._budgets.get((client_id, is_client))) is None:
            budget = ClientBudget(client_id, lambda: self.activity.others_than(client_id))
            self._budgets[client_id, is_client] = budget
        return budget


class Slots:
    """Counts one sandbox's execs or streams. Past the first few, a client's sandboxes also share the limit."""

    def __init__(self, budget: ClientBudget, limit: int, code: Code, what: str, fix: str) -> None:
        self.taken = 0
        self._shared = budget.shared_slots
        self._limit = limit
        self._code = code
        self._what = what
        self._fix = fix

    def take(self) -> None:
        if self.taken >= self._limit:
            raise self._error("this sandbox already has")
        if self.taken >= UNSHARED_SLOTS and self._shared[self._code] >= self._limit:
            raise self._error("this client's sandboxes have over")
        self.take_anyway()

    def take_anyway(self) -> None:
        """Take a slot whatever the limit, for work that was admitted before a restart."""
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

    def _error(self, who: str) -> ApiError:
        return ApiError(self._code, f"{who} {self._limit} {self._what}; {self._fix}", retry_after=1)


class MessageAllowance:
    """The memory reserved for one WebSocket message, taken in steps as the message turns out larger."""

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
