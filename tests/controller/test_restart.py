"""What a controller says while some of its workers have yet to register."""

import signal

from tests.harness.api import error_of
from tests.harness.waiting import eventually


def test_a_key_makes_one_sandbox_though_its_worker_is_the_second_to_register(make_cluster):
    cluster = make_cluster(heartbeat_seconds=4)
    workers = cluster.add_workers(2)
    key = {"Idempotency-Key": "once"}
    made = cluster.api.ok("POST", "/sandboxes", headers=key)[
        "sandbox_id"
    ]  # a new fleet's first create only waits
    (late,), (early,) = ([one for one in workers if (one.worker_id in made) == has] for has in (True, False))
    late.process.send_signal(signal.SIGSTOP)
    try:
        cluster.controller.kill()
        cluster.controller.start()
        cluster.wait_until_registered(early)
        for answer in (cluster.api("POST", "/sandboxes", headers=key), cluster.api("GET", "/sandboxes")):
            assert error_of(answer) == (503, "worker_unavailable") and answer.headers["retry-after"]
    finally:
        late.process.send_signal(signal.SIGCONT)
    assert eventually(lambda: cluster.api.ok("POST", "/sandboxes", headers=key))["sandbox_id"] == made
    listed = eventually(lambda: cluster.api.ok("GET", "/sandboxes"))
    assert [one["sandbox_id"] for one in listed["sandboxes"]] == [made] and not listed["unreachable_workers"]
