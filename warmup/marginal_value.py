"""What each further warm guest of a key is worth: the part of all waiting for boots that it saves."""

from collections.abc import Mapping

from traforetto.common.protocol.pools import PoolKey

_REFILL_LAG_SECONDS = 1.0  # before a claimed guest's replacement starts, which may take a heartbeat
_BURSTY_PART = 0.005  # of creates, which come together however low their rate is
_UNMEASURED_BOOT_SECONDS = 1.0


class MarginalValue:
    def __init__(
        self,
        weights: Mapping[PoolKey, float],
        rates: Mapping[PoolKey, float],
        boot_seconds: Mapping[PoolKey, float],
    ) -> None:
        """`weights` are the `rates` as quotas let them count."""
        known = [boot_seconds[key] for key in weights if key in boot_seconds]
        usual = sum(known) / len(known) if known else _UNMEASURED_BOOT_SECONDS
        boots = {key: boot_seconds.get(key, usual) for key in weights}
        waiting = sum(weight * boots[key] for key, weight in weights.items()) or 1
        self._parts = {key: weight * boots[key] / waiting for key, weight in weights.items()}
        self._loads = {key: rates[key] * (boots[key] + _REFILL_LAG_SECONDS) for key in weights}
        self._miss_rates: dict[PoolKey, list[float]] = {}

    def of(self, key: PoolKey, number: int) -> float:
        """The worth of the key's guest with this number, from 1 and across the fleet, by Erlang's loss formula."""
        if key not in self._parts:
            return 0
        load, misses = self._loads[key], self._miss_rates.setdefault(key, [1.0])
        while len(misses) <= number:
            misses.append(load * misses[-1] / (len(misses) + load * misses[-1]))
        return self._parts[key] * (misses[number - 1] - misses[number] + _BURSTY_PART / number**2)
