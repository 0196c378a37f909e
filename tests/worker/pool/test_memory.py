"""A create's own `memory_mib`, and containers that share memory."""

import os

import pytest

from tests.harness.api import Box, error_of
from tests.harness.waiting import eventually

POOL = '[[pool]]\nimage = "host"\nmin_count = 1\n'
TOTAL = "awk '/MemTotal/ {print $2 / 1024}' /proc/meminfo"


def test_a_larger_size_is_cold_and_lasts_through_a_fork_and_a_restart(make_cluster):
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
    cluster.wait_until_settled()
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


def test_a_warm_container_is_shrunk_to_a_smaller_size_in_every_way(make_cluster):
    cluster = make_cluster(config=POOL)
    worker = cluster.add_worker(cpu_cores=4, memory_mib=4096, max_warm_guests=1)
    eventually(lambda: cluster.warm() == 1)
    box, cold = (cluster.api.create(memory_mib=size) for size in (200, 100))
    if box.created["start_type"] == "cold" and os.geteuid() != 0:
        pytest.skip("containers have no memory cgroup here")
    assert (box.created["start_type"], box.created["memory_mib"], box.sh(TOTAL)) == ("warm", 200, "200")
    shared = "df -m --output=size /dev/shm | tail -1; cat /proc/sys/kernel/shmall"
    assert cold.sh(shared).split() == ["50", "6400"]
    eventually(lambda: box.sh(shared).split() == ["100", "12800"])
    assert box.run("python3 -c 'b\"x\" * 300_000_000'").frames[-1]["exit"]["reason"] == "out_of_memory"
    eventually(lambda: cluster.report(worker)["memory_mib_allocated"] == 200 + 100 + 1024)
    cluster.restart(worker)
    assert Box(cluster.api, box.ok("POST", "/fork")).sh(TOTAL) == box.sh(TOTAL) == "200"


def test_a_warm_container_that_uses_too_much_is_passed_over(make_cluster):
    cluster = make_cluster(config=POOL + 'warmup_script = "head -c 70M /dev/zero >/dev/shm/held"\n')
    cluster.add_worker(cpu_cores=4, memory_mib=4096, max_warm_guests=1)
    eventually(lambda: cluster.warm() == 1)
    box = cluster.api.create(memory_mib=150)
    assert (box.created["start_type"], box.sh(TOTAL)) == ("cold", "150")


def test_with_default_sizes_hibernating_empty_containers_leave_every_core_usable(make_cluster):
    cluster = make_cluster()
    worker = cluster.add_worker(cpu_cores=2, memory_mib=None)
    asleep = [cluster.api.create() for _ in range(2)]
    for box in asleep:
        box.ok("POST", "/hibernate")
    cluster.restart(worker)
    eventually(lambda: 0 < cluster.report(worker)["memory_mib_allocated"] < 200)
    first, _ = cluster.api.create(), cluster.api.create()
    first.ok("DELETE")
    assert asleep[0].sh("echo awake") == "awake"


def test_a_hibernating_container_counts_for_what_it_holds_and_loses_nothing_to_a_refused_wake(make_cluster):
    cluster = make_cluster()
    worker = cluster.add_worker(cpu_cores=8, memory_mib=1024)
    box = cluster.api.create(memory_mib=600)
    holding = "import time; held = b'x' * (200 << 20); open('ready', 'w'); time.sleep(600)"
    pid = box.sh(f'python3 -c "{holding}" >/dev/null 2>&1 & echo $!; until [ -e ready ]; do sleep 0.05; done')
    box.sh("head -c 150M /dev/zero >cached; cat cached cached cached >/dev/null")
    box.ok("POST", "/hibernate")
    cluster.restart(worker)
    eventually(lambda: 200 <= cluster.report(worker)["memory_mib_allocated"] < 300)
    assert error_of(cluster.api("POST", "/sandboxes", json={"memory_mib": 900})) == (503, "no_capacity")
    other = cluster.api.create(memory_mib=700)
    for refused in (box("POST", "/wake"), box("POST", "/exec", json={"command": "true"})):
        assert error_of(refused) == (503, "no_capacity")
    assert box.ok("GET")["kept"] == ["disk", "processes"]
    other.ok("DELETE")
    assert box.sh(f"kill -0 {pid} && echo alive") == "alive"
