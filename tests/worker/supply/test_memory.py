"""A create's own `memory_mib`, and containers that share memory."""

from tests.harness.api import Box, error_of
from tests.harness.waiting import eventually

POOL = '[[pool]]\nimage = "host"\nmin_count = 1\n'
TOTAL = "awk '/MemTotal/ {print $2 / 1024}' /proc/meminfo"


def test_a_size_of_its_own_is_cold_and_lasts_through_a_fork_and_a_restart(make_cluster):
    cluster = make_cluster(config=POOL)
    worker = cluster.add_worker(cpu_cores=8, memory_mib=2048, max_warm_guests=1)
    eventually(lambda: cluster.warm() == 1)
    box, usual = cluster.api.create(memory_mib=700), cluster.api.create(memory_mib=256)
    assert [(one.created["start_type"], one.sh(TOTAL)) for one in (box, usual)] == [
        ("cold", "700"),
        ("warm", "256"),
    ]
    child = Box(cluster.api, box.ok("POST", "/fork"))
    cluster.restart(worker)
    child.ok("POST", "/restart")
    assert (child.created["memory_mib"], child.sh(TOTAL)) == (700, "700")
    for refused in (box("POST", "/fork"), cluster.api("POST", "/sandboxes", json={"memory_mib": 700})):
        assert error_of(refused) == (503, "no_capacity") and "392 of its 2,048 MiB" in refused.text
    for memory_mib, code in ((2049, "unsatisfiable"), (1, "invalid_request"), (True, "invalid_request")):
        assert error_of(cluster.api("POST", "/sandboxes", json={"memory_mib": memory_mib})) == (400, code)


def test_overcommit_lets_more_fit_and_leaves_the_default_size(make_cluster):
    cluster = make_cluster()
    cluster.add_worker(cpu_cores=8, memory_mib=1024, memory_overcommit=3)
    with cluster.api.create() as box:
        assert box.created["memory_mib"] == 128
    first, *_ = (cluster.api.create(memory_mib=1023) for _ in range(3))
    assert error_of(cluster.api("POST", "/sandboxes")) == (503, "no_capacity")
    first.ok("POST", "/stop")
    cluster.api.create()
    refused = first("POST", "/start")
    assert error_of(refused) == (503, "no_capacity") and "memory_overcommit" in refused.text
