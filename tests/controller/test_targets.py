from tests.controller.reports import HOST, Reporter, fleet_with, pool
from traforetto.common.fleet import Usage
from traforetto.warmup.scripts import STOCK_WARMUP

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
