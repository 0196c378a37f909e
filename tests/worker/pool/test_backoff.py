import pytest

from traforetto.common.protocol.pools import PoolKey
from traforetto.worker.pool.backoff import Backoff

pytestmark = pytest.mark.quick


KEY = PoolKey("container", "host", 1)


def fail(backoff, now, script="a"):
    backoff.fail(KEY, "broken", script, now)
    return backoff.recent(now)[KEY]


def test_the_pause_doubles_up_to_five_minutes():
    backoff, now, pauses = Backoff(), 0, []
    for _ in range(12):
        pauses.append(fail(backoff, now).retry_at - now)
        now += pauses[-1]
        assert backoff.pausing(KEY, now - 0.1) and not backoff.pausing(KEY, now)
    assert pauses == [0.5, 1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300]


def test_guests_that_fail_together_are_one_round_and_only_a_second_round_costs_the_share():
    backoff = Backoff()
    together = [fail(backoff, 0.001 * number) for number in range(60)]
    assert together[-1].retry_at == 0.5 and not together[-1].failing(0.1)
    assert fail(backoff, 1).failing(1.5)


def test_another_script_or_a_quiet_hour_starts_afresh():
    backoff = Backoff()
    assert [fail(backoff, now).rounds for now in (0, 10, 20)] == [1, 2, 3]
    assert [fail(backoff, now, "b").rounds for now in (20, 30, 4000)] == [1, 2, 1]
