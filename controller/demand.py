"""The fleet's demand: the sum of what each worker last reported of its own creates, as it has decayed since."""

from collections import defaultdict
from collections.abc import Callable, Collection

from traforetto.common.protocol.heartbeats import Heartbeat, decay_over
from traforetto.common.protocol.pools import PoolKey
from traforetto.warmup.demand import SECONDS_COUNTED
from traforetto.warmup.history import forecast
from traforetto.warmup.plan import DemandForecast

_NEGLIGIBLE = 1e-12
_Stream = tuple[str, PoolKey]  # one client's creates of one key


def outlook_of(
    reports: Collection[Heartbeat], key_to_warm: Callable[[str, PoolKey], PoolKey | None]
) -> DemandForecast:
    recent: defaultdict[_Stream, float] = defaultdict(float)
    rates: defaultdict[_Stream, float] = defaultdict(float)
    histories: defaultdict[_Stream, list[float]] = defaultdict(lambda: [0.0] * 4)
    boots: defaultdict[PoolKey, list[float]] = defaultdict(list)
    history_seconds = 0.0
    for report in reports:
        age = 0 if report.demand_clock is None else max(report.clock - report.demand_clock, 0)
        of_demand, (first, second, third, fourth) = decay_over(age)
        if report.history_seconds:
            history_seconds = max(history_seconds, report.history_seconds + age)
        for pool in report.pools:
            if pool.boot_seconds:
                boots[pool.key].append(pool.boot_seconds)
            for client_id, counts in pool.history.items():
                summed = histories[client_id, pool.key]
                summed[0] += counts[0] * first
                summed[1] += counts[1] * second
                summed[2] += counts[2] * third
                summed[3] += counts[3] * fourth
            # An older worker has no history, and one older still does not say whose its demand is.
            for client_id, weight in (pool.demand_by_client or {"": pool.demand}).items():
                recent[client_id, pool.key] += weight * of_demand
                if not pool.history:
                    rates[client_id, pool.key] += weight * of_demand / SECONDS_COUNTED
    for stream, rate in forecast(histories, history_seconds).items():
        rates[stream] += rate

    def by_client(amounts: dict[_Stream, float]) -> dict[str, dict[PoolKey, float]]:
        found: dict[str, dict[PoolKey, float]] = {}
        for (client_id, named), amount in amounts.items():
            if amount > _NEGLIGIBLE and (key := key_to_warm(client_id, named)) is not None:
                own = found.setdefault(client_id, {})
                own[key] = own.get(key, 0) + amount
        return found

    return DemandForecast(
        by_client(recent), by_client(rates), {key: sum(one) / len(one) for key, one in boots.items()}
    )
