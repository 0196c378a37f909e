import pytest

from tests.controller.reports import HOST, Reporter, fleet_with, pool
from traforetto.common.protocol.capacity import Usage
from traforetto.warmup.scripts import STOCK_WARMUP

pytestmark = pytest.mark.quick


OTHER = HOST._replace(image="other")


def test_demand_is_summed_over_workers_and_warms_those_that_never_saw_it():
    fleet = fleet_with()
    first = Reporter(fleet, "a", cores=4, pools=[pool(demand=1), pool(OTHER, demand=1)])
    second = Reporter(fleet, "b", cores=4, pools=[pool(demand=2)])
    new = Reporter(fleet, "c", cores=4)
    targets = [worker.targets() for worker in (first, second, new)]
    assert fleet.targets.demand == {HOST: 3, OTHER: 1}
    assert targets == [{HOST: 3, OTHER: 1}] * 3


def test_targets_follow_leases_at_once():
    worker = Reporter(fleet_with(), "a", cores=4, pools=[pool(demand=1)])
    assert worker.targets() == {HOST: 4}
    assert worker.targets(leased=Usage(3, 1536, 1)) == {HOST: 1}
    assert worker.targets(leased=Usage()) == {HOST: 4}


def test_demand_that_has_decayed_away_leaves_no_target():
    worker = Reporter(fleet_with(), "a", pools=[pool(demand=0.1 + 0.2)])
    for now in range(1, 50):
        assert worker.targets(now, pools=[pool(demand=1 / now)]) == {HOST: 8}
    assert worker.targets(50, pools=[pool(ready=8, target_count=8)]) == {}


def test_max_warm_guests_bounds_the_pool_and_a_claim_is_refilled_within_it():
    worker = Reporter(fleet_with(), "a", max_warm=3, pools=[pool(demand=1, ready=3)])
    assert worker.targets(leased=Usage(1, 512, 1), pools=[pool(demand=2, ready=2)]) == {HOST: 3}


def test_a_worker_that_keeps_no_warm_guests_gets_no_targets_even_straight_after_a_restart():
    fleet = fleet_with(pool=[{"image": "host", "min_count": 100}])
    worker, other = Reporter(fleet, "a"), Reporter(fleet, "b")
    assert worker.targets() == {HOST: 8}
    assert worker.targets(boot_id="second", max_warm=0) == {}
    assert (worker.targets(1), other.targets(1)) == ({}, {HOST: 8})


def test_a_floor_moves_off_a_worker_that_drains_or_falls_silent():
    fleet = fleet_with(pool=[{"image": "host", "min_count": 6}])
    a, b, c = (Reporter(fleet, name) for name in "abc")
    assert [worker.targets() for worker in (a, b, c)] == [{HOST: 2}] * 3
    fleet.set_draining(a.entry, True)
    assert [worker.targets(1) for worker in (a, b, c)] == [{}, {HOST: 3}, {HOST: 3}]
    assert c.targets(8) == {HOST: 6}


def test_a_forgotten_workers_demand_goes_with_it():
    fleet = fleet_with()
    Reporter(fleet, "gone", pools=[pool(demand=1)])
    worker = Reporter(fleet, "a")
    assert worker.targets(300) == {HOST: 8}
    fleet.sweep(301)
    assert worker.targets(301) == {}


def test_a_failing_key_loses_its_share_until_its_script_is_another():
    worker = Reporter(fleet_with(), "a", pools=[pool(demand=3), pool(OTHER, demand=1)])
    assert worker.targets() == {HOST: 6, OTHER: 2}

    def failing(digest):
        return [pool(demand=3, failing=True, failed_warmup=digest), pool(OTHER, demand=1)]

    assert worker.targets(pools=failing(STOCK_WARMUP.digest)) == {OTHER: 8}
    assert worker.targets(2, pools=failing("of an older script")) == {HOST: 6, OTHER: 2}


def test_a_target_carries_its_keys_script_from_the_config():
    fleet = fleet_with(pool=[{"image": "host", "warmup_script": "make", "warmup_timeout_seconds": 7}])
    worker = Reporter(fleet, "a", pools=[pool(demand=1), pool(OTHER, demand=1)])
    warmups = {target.key: target.warmup for target in fleet.targets.of(worker.entry, 0)}
    assert warmups == {HOST: ("make", 7), OTHER: STOCK_WARMUP}


def test_a_new_controller_leaves_the_pools_as_they_were():
    fleet = fleet_with(settled_at=6)
    first = Reporter(fleet, "a", pools=[pool(OTHER, target_count=8, ready=8), pool(demand=1)])
    assert first.targets(1) == {OTHER: 8}
    second = Reporter(fleet, "b", now=2, pools=[pool(target_count=8, ready=8), pool(OTHER, demand=1)])
    assert (first.targets(7), second.targets(7)) == ({OTHER: 8}, {HOST: 8})


def test_a_large_fleet_spaces_its_allocations_and_loses_no_change():
    fleet = fleet_with()
    worker, *_ = (Reporter(fleet, f"w{number}", pools=[pool(demand=1)]) for number in range(251))
    assert worker.targets() == {HOST: 8}
    assert worker.targets(0.4, leased=Usage(2, 1024, 2)) == {HOST: 8}
    assert worker.targets(0.6) == {HOST: 6}


def test_fewest_misses_warms_what_only_the_history_remembers_and_what_another_worker_saw():
    fleet = fleet_with(allocation="fewest_misses")
    other = Reporter(fleet, "b", max_warm=0, pools=[pool(OTHER, demand=1, over_seconds=9000)])
    worker = Reporter(
        fleet, "a", max_warm=2, history_seconds=9000, pools=[pool(history={"a": (0, 0, 0.2, 9)})]
    )
    assert worker.targets(1) == {HOST: 1, OTHER: 1}
    other.report(2, pools=[])
    assert worker.targets(4, pools=[pool(ready=2)]) == {}


def test_fewest_misses_weighs_the_boot_times_that_workers_measured():
    third = HOST._replace(image="third")

    def pools(seconds):
        return [
            pool(demand=9, boot_seconds=1),
            pool(OTHER, demand=5, boot_seconds=1),
            pool(third, demand=4, boot_seconds=seconds),
        ]

    worker = Reporter(fleet_with(allocation="fewest_misses"), "a", max_warm=2)
    assert worker.targets(pools=pools(1)) == {HOST: 1, OTHER: 1}
    assert worker.targets(2, pools=pools(5)) == {HOST: 1, third: 1}


def test_a_new_controller_lets_workers_keep_the_guests_above_their_targets():
    fleet = fleet_with(settled_at=6)
    worker = Reporter(fleet, "a", pools=[pool(target_count=8, ready=7), pool(OTHER, ready=1, demand=1)])
    targets = fleet.targets.of(worker.entry, 1)
    assert [(one.key, bool(one.keep_seconds), one.urgent_count) for one in targets] == [
        (HOST, True, 0),
        (OTHER, True, 0),
    ]


def test_a_large_quiet_fleet_allocates_seldom_but_soon_misses_a_silent_worker():
    fleet = fleet_with(pool=[{"image": "host", "min_count": 600}])
    *workers, silent = (Reporter(fleet, f"w{number}", cores=2) for number in range(600))

    def targets(now):
        for worker in workers:
            worker.report(now)
        return [fleet.targets.of(worker.entry, now) for worker in workers]

    silent.report(-4)
    first = targets(0)
    workers[0].report(1, max_warm=0)
    assert targets(2) == first
    assert sum(one.target_count for own in targets(4) for one in own) == 600


def test_the_worths_of_targets_follow_demand():
    worker = Reporter(fleet_with(pool=[{"image": "third", "min_count": 1}]), "a", max_warm=5)

    def targets(now, first, second):
        worker.report(now, pools=[pool(demand=first, ready=2), pool(OTHER, demand=second, ready=2)])
        return {one.key: one for one in worker.fleet.targets.of(worker.entry, now)}

    before = targets(0, 10, 9)
    assert before[HOST].worth > before[OTHER].worth
    after = targets(4, 9, 10)
    assert after[HOST].worth < after[OTHER].worth and after[HOST].target_count == before[HOST].target_count
