from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from tests.harness.api import Box, error_of

QUOTAS = '[[quota]]\nclient_id = "*"\nmax_sandboxes = 5\n[[quota]]\nclient_id = "bob"\nmax_cpu = 3\n'


def test_quotas_are_exact_across_workers_under_a_burst_and_after_a_controller_restart(make_cluster):
    cluster = make_cluster(config=QUOTAS, heartbeat_seconds=2)
    cluster.add_workers(2)
    cluster.wait_until_settled()
    with ThreadPoolExecutor(20) as threads:
        answers = list(threads.map(lambda _: cluster.api("POST", "/sandboxes"), range(20)))
    assert Counter(answer.status_code for answer in answers) == {201: 5, 429: 15}
    boxes = [Box(cluster.api, answer.json()) for answer in answers if answer.is_success]
    assert len({box.id.split("_")[1] for box in boxes}) == 2
    assert error_of(boxes[0]("POST", "/fork")) == (429, "quota_exceeded")

    bob = cluster.api_for("bob")
    bob.create(cpu=2)
    assert error_of(bob("POST", "/sandboxes", json={"cpu": 2})) == (429, "quota_exceeded")
    bob.create()

    cluster.controller.kill()
    cluster.controller.start()
    assert cluster.api("POST", "/sandboxes").status_code in (429, 503)
    cluster.wait_until_settled()
    assert error_of(cluster.api("POST", "/sandboxes")) == (429, "quota_exceeded")
    boxes[0].ok("DELETE")
    cluster.api.create()
    assert error_of(cluster.api("POST", "/sandboxes")) == (429, "quota_exceeded")
