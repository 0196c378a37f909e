import random

import pytest

from traforetto.common.protocol.pools import PoolKey
from traforetto.warmup.demand import HISTORY_SECONDS, ClientDemand
from traforetto.warmup.history import RateHistory, forecast

pytestmark = pytest.mark.quick


HOUR = 3600
KEY = PoolKey("container", "host", 1)


def rates_after(seconds, rate_at, extra=()):
    """Of twenty streams, whose creates come at random."""
    chance, histories = random.Random(1), {stream: RateHistory(0) for stream in range(20)}
    for now in range(0, seconds, 5):
        for stream, history in histories.items():
            if chance.random() < 5 * rate_at(stream, now):
                history.add(now)
    for stream, now in extra:
        histories[stream].add(now)
    return forecast({stream: history.counts(seconds) for stream, history in histories.items()}, seconds)


@pytest.mark.parametrize(("hours", "error"), [(1, 0.5), (8, 0.2)])
def test_a_steady_rate_is_found_more_closely_the_longer_it_lasts(hours, error):
    rates = rates_after(hours * HOUR, lambda stream, now: 0.01)
    assert list(rates.values()) == pytest.approx([0.01] * 20, rel=error)


def test_a_shift_is_followed_within_minutes_however_long_the_past():
    rates = rates_after(
        8 * HOUR + 900, lambda stream, now: 0.03 if (stream < 10) == (now < 8 * HOUR) else 0.001
    )
    assert max(rates[stream] for stream in range(10)) < min(rates[stream] for stream in range(10, 20))


def test_a_burst_is_believed_within_seconds_and_leaves_the_other_rates_alone():
    calm = rates_after(4 * HOUR, lambda stream, now: 0.002)
    burst = rates_after(4 * HOUR, lambda stream, now: 0.002, [(0, 4 * HOUR - age) for age in range(5)])
    assert burst.pop(0) > 20 * calm.pop(0)
    assert burst == pytest.approx(calm, rel=0.1)


def test_the_order_in_which_creates_are_counted_does_not_matter():
    forwards, backwards = RateHistory(0), RateHistory(900)
    for at in (0, 10, 900):
        forwards.add(at)
    for at in (900, 10, 0):
        backwards.add(at)
    assert backwards.counts(901) == pytest.approx(forwards.counts(901))


def test_a_key_outlasts_its_demand_only_for_those_who_ask_and_is_then_forgotten():
    demand = ClientDemand()
    demand.record("alice", KEY, 0)
    assert list(demand.histories(HOUR - 1, all_keys=False)) == [KEY]
    assert demand.weights(4 * HOUR) == demand.histories(4 * HOUR, all_keys=False) == {}
    assert demand.histories(4 * HOUR, all_keys=True)[KEY]["alice"][-1] == pytest.approx(0.5)
    assert demand.histories(HISTORY_SECONDS + 1, all_keys=True) == {}
