import pytest

from tests.controller.reports import HOST, Reporter, fleet_with, pool
from tests.harness.waiting import eventually
from traforetto.warmup.demand import MAX_KEYS, ClientDemand

OTHER, LARGE = HOST._replace(image="other"), HOST._replace(cpu=4)


def wanted(key, **by_client):
    return pool(key, demand_by_client=by_client)


def test_thirty_creates_under_a_quota_of_one_take_one_warm_guest(make_cluster):
    cluster = make_cluster(config='[[quota]]\nclient_id = "greedy"\nmax_sandboxes = 1\n')
    cluster.add_worker(cpu_cores=8, memory_mib=4096, max_warm_guests=None)
    cluster.wait_until_settled()
    cluster.api.create().ok("DELETE")
    eventually(lambda: cluster.warm("target_count", cpu=1) == 8)
    for _ in range(30):
        cluster.api_for("greedy").create(cpu=4).ok("DELETE")
    # The two now weigh the same. Eight cores hold 3.2 guests of such a mix, which is 1.6 for each.
    eventually(lambda: [cluster.warm("target_count", cpu=cpu) for cpu in (1, 4)] == [2, 1])
    eventually(lambda: cluster.warm(cpu=1))
    assert cluster.api.create().created["start_type"] == "warm"


def test_under_fewest_misses_a_quiet_client_stays_warm_beside_a_greedy_one_and_through_a_restart(
    make_cluster,
):
    cluster = make_cluster(allocation="fewest_misses")
    cluster.add_worker(cpu_cores=4, memory_mib=2048, max_warm_guests=None)
    cluster.wait_until_settled()
    for _ in range(8):
        cluster.api_for("greedy").create(cpu=2).ok("DELETE")
    cluster.api.create().ok("DELETE")
    eventually(lambda: cluster.warm(cpu=1) and cluster.warm(cpu=2), 60)
    cluster.restart(cluster.controller)
    cluster.wait_until_settled()
    eventually(lambda: cluster.warm("target_count", cpu=1) and cluster.warm(cpu=1))
    assert cluster.api.create().created["start_type"] == "warm"


def test_a_key_gets_no_more_than_its_clients_quotas_could_use():
    fleet = fleet_with(quota=[{"client_id": "a", "max_sandboxes": 1}, {"client_id": "b", "max_cpu": 2}])
    worker = Reporter(fleet, "w", pools=[wanted(HOST, c=1), wanted(OTHER, a=30)])
    assert worker.targets() == {HOST: 7, OTHER: 1}
    assert worker.targets(2, pools=[wanted(OTHER, a=30, b=30)]) == {OTHER: 3}
    assert worker.targets(4, pools=[wanted(OTHER, a=30, c=0.1)]) == {OTHER: 8}


@pytest.mark.parametrize("allocation", ["proportional", "fewest_misses"])
def test_each_clients_hottest_key_keeps_a_guest_while_there_is_room_for_both(allocation):
    worker = Reporter(
        fleet_with(allocation=allocation), "w", pools=[wanted(HOST, quiet=0.2), wanted(LARGE, busy=500)]
    )
    targets = worker.targets()
    assert targets[LARGE] == 1 and targets[HOST] >= 1
    many = [wanted(HOST._replace(image=f"image{number}"), busy=500) for number in range(50)]
    assert worker.targets(2, pools=[wanted(HOST, quiet=0.2), *many])[HOST] == 1


@pytest.mark.parametrize("allocation", ["proportional", "fewest_misses"])
def test_a_quiet_clients_only_guest_is_the_last_to_give_way(allocation):
    pools = [wanted(HOST, quiet=0.2), wanted(OTHER, busy=500), wanted(LARGE, busy=400)]
    worker = Reporter(fleet_with(allocation=allocation), "w", pools=pools)
    worth = {target.key: target.worth for target in worker.fleet.targets.of(worker.entry, 0)}
    assert worth[HOST] > worth[LARGE]


def test_a_client_with_very_many_keys_forgets_its_own():
    demand = ClientDemand()
    demand.record("quiet", HOST, 0)
    for number in range(2 * MAX_KEYS):
        demand.record("greedy", HOST._replace(image=f"image{number}"), 0)
    weights = demand.weights(0)
    assert len(weights) == MAX_KEYS and weights[HOST] == {"quiet": 1}
