"""Weighs clients' demand against their quotas, so that none can take the warm pool from the others."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from traforetto.common.protocol.pools import PoolKey


class Quota(NamedTuple):
    sandboxes: float = inf
    cpu: float = inf


@dataclass(frozen=True, slots=True)
class FairDemand:
    weights: dict[PoolKey, float]
    ceilings: dict[PoolKey, int]  # the most guests that a key's clients could use, where all have quotas
    wishes: list[list[PoolKey]]  # each client's keys, the hottest first


def fair_demand(
    by_client: Mapping[str, Mapping[PoolKey, float]], quota_of: Callable[[str], Quota]
) -> FairDemand:
    weights: defaultdict[PoolKey, float] = defaultdict(float)
    usable: defaultdict[PoolKey, float] = defaultdict(float)
    wishes = []
    for client_id in sorted(by_client):
        quota = quota_of(client_id)
        max_counts = {key: min(quota.sandboxes, quota.cpu / key.cpu) for key in by_client[client_id]}
        own = {
            key: weight for key, weight in by_client[client_id].items() if weight > 0 and max_counts[key] >= 1
        }
        if not own:
            continue
        cores = sum(key.cpu * weight for key, weight in own.items())
        scale = min(1, quota.sandboxes / sum(own.values()), quota.cpu / cores)
        for key, weight in own.items():
            weights[key] += weight * scale
            usable[key] += max_counts[key] if max_counts[key] == inf else int(max_counts[key])
        wishes.append(sorted(own, key=lambda key: (-own[key], key)))
    return FairDemand(
        dict(weights), {key: int(count) for key, count in usable.items() if count < inf}, wishes
    )
