"""Sums the demand that workers report into one forecast. They keep its history, so it outlasts a controller."""

from collections import defaultdict
from collections.abc import Callable, Collection
from operator import add

from traforetto.common.protocol.heartbeats import Heartbeat
from traforetto.common.protocol.pools import PoolKey
from traforetto.warmup.history import forecast
from traforetto.warmup.plan import DemandForecast

_NEGLIGIBLE = 1e-12
_Stream = tuple[str, PoolKey]  # one client's creates of one key


def forecast_demand(
    reports: Collection[Heartbeat], key_to_warm: Callable[[str, PoolKey], PoolKey | None]
) -> DemandForecast:
    recent: defaultdict[_Stream, float] = defaultdict(float)
    histories: defaultdict[_Stream, list[float]] = defaultdict(lambda: [0.0] * 4)
    boots: defaultdict[PoolKey, list[float]] = defaultdict(list)
    for report in reports:
        for pool in report.pools:
            if pool.boot_seconds:
                boots[pool.key].append(pool.boot_seconds)
            for client_id, counts in pool.history.items():
                stream = client_id, pool.key
                histories[stream] = list(map(add, histories[stream], counts))
            for client_id, weight in pool.demand_by_client.items():
                recent[client_id, pool.key] += weight
    rates = forecast(histories, max((report.history_seconds for report in reports), default=0))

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
