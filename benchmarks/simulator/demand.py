"""The simulator's scenarios, and the seeded streams of creates that they make up."""

import math
import random
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

from traforetto.common.protocol.pools import PoolKey

HOUR = 3600
WORKER_CORES = 16
MEAN_LOAD = 0.5  # the part of the fleet's cores that is leased
_MEAN_LEASE_SECONDS = 300
_DAILY_SWING = 0.6
_SHIFT_SECONDS = 2 * HOUR
_BURST_SECONDS = 10
_BURST_GAP_SECONDS = 600
_BURSTY_PART = 0.4


class Create(NamedTuple):
    at: float
    key: PoolKey
    lease_seconds: float


@dataclass(frozen=True)
class Scenario:
    pattern: str  # steady, daily, bursty, shifting, or a trace's name
    workers: int
    boot_seconds: float
    hours: float = 8
    lead_in_hours: float = 1  # simulated first, and not measured
    crowding: int = 1  # at 1 there is about room for a guest of every image
    seed: int = 1
    images: int | None = None  # of a trace, which take one core each

    @property
    def start(self) -> float:
        return self.lead_in_hours * HOUR

    @property
    def end(self) -> float:
        return self.start + self.hours * HOUR

    @property
    def keys(self) -> list[PoolKey]:
        """The scenario's images. A larger fleet serves more, and every fourth one takes two cores."""
        if self.images is not None:
            return [PoolKey("container", f"image-{n}", 1) for n in range(self.images)]
        count = round(10 * self.workers**0.6) * self.crowding
        return [PoolKey("container", f"image-{n}", 2 if n % 4 == 3 else 1) for n in range(count)]


def creates_of(scenario: Scenario) -> list[Create]:
    """Poisson arrivals over keys with Zipf popularity, in order of time. The boot time plays no part."""
    chance = random.Random(f"{scenario.seed} {scenario.pattern} {scenario.workers}")
    keys, pattern = scenario.keys, scenario.pattern
    popularity = list(accumulate(1 / rank for rank in range(1, len(keys) + 1)))
    mean_cpu = sum(key.cpu for key in keys) / len(keys)
    rate = MEAN_LOAD * scenario.workers * WORKER_CORES / mean_cpu / _MEAN_LEASE_SECONDS
    rankings = [
        keys,
        *(chance.sample(keys, len(keys)) for _ in range(int(scenario.end / _SHIFT_SECONDS) + 1)),
    ]

    def arrivals(per_second: float) -> list[float]:
        times = [chance.expovariate(per_second)]
        while times[-1] < scenario.end:
            times.append(times[-1] + chance.expovariate(per_second))
        return times[:-1]

    def key_at(at: float) -> PoolKey:
        shifts = int(max(at - scenario.start, 0) / _SHIFT_SECONDS) if pattern == "shifting" else 0
        return chance.choices(rankings[shifts], cum_weights=popularity)[0]

    if pattern == "daily":
        times = [
            at
            for at in arrivals(rate * (1 + _DAILY_SWING))
            if chance.uniform(0, 1 + _DAILY_SWING) < 1 + _DAILY_SWING * math.sin(at / (24 * HOUR) * math.tau)
        ]
    else:
        times = arrivals(rate * (1 - _BURSTY_PART) if pattern == "bursty" else rate)
    wanted = [(at, key_at(at)) for at in times]
    if pattern == "bursty":
        size = round(rate * _BURSTY_PART * _BURST_GAP_SECONDS)
        for at in arrivals(1 / _BURST_GAP_SECONDS):
            key = key_at(at)
            wanted += [(at + chance.uniform(0, _BURST_SECONDS), key) for _ in range(size)]
    return [
        Create(at, key, chance.expovariate(1 / _MEAN_LEASE_SECONDS))
        for at, key in sorted(wanted)
        if at < scenario.end
    ]
