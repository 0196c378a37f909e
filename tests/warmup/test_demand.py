import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from traforetto.common.protocol.pools import PoolKey
from traforetto.warmup.demand import BUCKET_SECONDS, MAX_KEYS, ClientDemand

pytestmark = pytest.mark.quick


KEY = PoolKey("container", "host", 1)
MINUTE = 60
moments = st.integers(0, 10**8)


def model_of(times):
    model = ClientDemand()
    for time in sorted(times):
        model.record("alice", KEY, time)
    return model


def weights_of(demand, now):
    return {key: by_client["alice"] for key, by_client in demand.weights(now).items()}


@given(moments)
def test_a_create_weighs_one_at_first_and_half_after_twenty_minutes(start):
    model = model_of([start])
    weights = [weights_of(model, start + minutes * MINUTE)[KEY] for minutes in (0, 20, 40, 60)]
    assert weights == pytest.approx([1, 0.5, 0.25, 0.125])


@given(st.lists(st.floats(0, 5000), min_size=1), st.floats(0.001, 10**6))
def test_creates_over_an_hour_old_weigh_nothing(times, beyond):
    assert model_of(times).weights(max(times) + 60 * MINUTE + beyond) == {}


@given(st.lists(st.integers(0, 9000), min_size=1, max_size=200), st.integers(0, 3700))
def test_the_weight_is_the_sum_over_the_last_hour_to_within_a_bucket(times, later):
    now = max(times) + later

    def exact(window):
        return sum(0.5 ** ((now - time) / (20 * MINUTE)) for time in times if now - time <= window)

    weight = weights_of(model_of(times), now).get(KEY, 0)
    assert exact(60 * MINUTE - BUCKET_SECONDS) - 1e-9 <= weight <= exact(60 * MINUTE) + 1e-9


def test_memory_grows_with_neither_the_rate_nor_the_time():
    def size(gap, hours):
        return len(pickle.dumps(model_of(float(time) for time in range(0, hours * 3600, gap))))

    assert size(gap=1, hours=4) <= size(gap=30, hours=2) * 1.05


def test_past_the_most_keys_the_one_unused_for_longest_goes():
    model = ClientDemand()
    keys = [KEY._replace(image=f"image-{number}") for number in range(MAX_KEYS + 1)]
    for key in (*keys[:-1], keys[0], keys[-1]):
        model.record("alice", key, 0)
    assert weights_of(model, 0).keys() == set(keys) - {keys[1]}
