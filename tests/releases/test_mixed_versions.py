"""A controller and a worker of different releases refuse each other, lose nothing, and work once both are new."""

import json
import signal
from http.server import BaseHTTPRequestHandler

import pytest

from tests.harness.api import error_of
from tests.harness.release import on_release, release_env
from tests.harness.waiting import eventually
from tests.harness.web import web_server
from traforetto.common.protocol.heartbeats import HEARTBEAT_PATH, PROTOCOL_VERSION

STEP = "upgrade the controller and all workers to the same release"
MISMATCH = (503, "version_mismatch")


def restart(service, *, upgrade):
    service.stop(signal.SIGTERM)
    if upgrade:
        on_release(service, None)
    service.start()


def names_the_step(service, event):
    return any(STEP in line["reason"] for line in service.logs(event))


@pytest.fixture
def receiver():
    """A webhook's table for the config file, and the events that it gets."""
    events = set()

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            event = json.loads(self.rfile.read(int(self.headers["content-length"])))
            events.add((event["type"], event["data"]["sandbox_id"]))
            self.send_response(204)
            self.end_headers()

    with web_server(Receiver) as port:
        yield f'[[webhook]]\nsecret = "{"s" * 32}"\nurl = "http://127.0.0.1:{port}"\n', events


@pytest.mark.parametrize("first", ["controller", "worker"])
def test_the_first_to_be_upgraded_waits_for_the_other(make_cluster, receiver, first):
    config, events = receiver
    cluster = make_cluster(config=config, env=release_env("9416dda"), forget_worker_seconds=4)
    controller, worker, api = cluster.controller, cluster.add_worker(), cluster.api
    cluster.wait_until_settled()
    api.ok("POST", "/volumes", json={"name": "data", "size_mib": 8})
    box = api.create(volumes={"/data": "data"})
    pid = box.sh("echo kept >/data/note; sleep 600 >/dev/null 2>&1 & echo $!")
    url = box.created["url"]
    new, old = (controller, worker) if first == "controller" else (worker, controller)

    restart(new, upgrade=True)
    eventually(lambda: names_the_step(worker, "heartbeat_failed"))
    restart(old, upgrade=False)  # so that it knows only what the other has told it since
    eventually(lambda: box("GET").status_code == 503 and "just started" not in box("GET").text)
    cluster.wait_until_settled()

    health = api.ok("GET", f"{new.url}/health")
    assert health["status"] == "degraded" and STEP in health["detail"]
    assert box("GET").status_code == api("POST", "/sandboxes").status_code == 503
    assert api.ok("GET", "/sandboxes")["unreachable_workers"] == [worker.worker_id]
    if first == "controller":
        assert names_the_step(controller, "worker_refused")
        for response in (
            box("GET"),
            api("POST", "/sandboxes"),
            api("GET", "/volumes"),
            api("POST", f"{url}/fork"),
        ):
            assert error_of(response) == MISMATCH and STEP in response.text
    else:
        assert cluster.report(worker)["state"] == "unavailable"
        assert error_of(api("POST", f"{url}/fork")) == MISMATCH
        assert error_of(api("POST", f"{url}/snapshots", json={"name": "env"})) == MISMATCH
    api.ok("POST", f"{url}/hibernate"), api.ok("POST", f"{url}/wake")

    restart(old, upgrade=True)
    cluster.wait_until_registered(worker)
    cluster.wait_until_settled()
    assert box.sh(f"kill -0 {pid} && cat /data/note") == "kept"
    assert api.create(volumes={"/data": "data"}).sh("cat /data/note") == "kept"
    eventually(lambda: {(f"sandbox.{move}", box.id) for move in ("created", "hibernated", "woken")} <= events)
    for service in (controller, worker):
        assert api.ok("GET", f"{service.url}/health")["detail"] is None


def test_a_later_version_is_refused_before_its_report_is_read(make_cluster):
    cluster = make_cluster(production=False)
    cluster.controller.wait_until_serving()
    report = {"protocol": PROTOCOL_VERSION + 1, "hostname": "later", "total": "of another shape"}
    assert error_of(cluster.api("POST", HEARTBEAT_PATH, json=report)) == MISMATCH
    report["protocol"] = PROTOCOL_VERSION
    assert error_of(cluster.api("POST", HEARTBEAT_PATH, json=report)) == (400, "invalid_request")


@pytest.mark.parametrize(
    ("status", "body"),
    [
        (200, {"protocol": PROTOCOL_VERSION + 1}),
        (400, {"error": {"code": "invalid_request", "message": "offers.kubernetes: should be container"}}),
    ],
)
def test_a_worker_stays_up_beside_a_controller_that_it_cannot_understand(make_cluster, status, body):
    class Controller(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["content-length"]))
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

    cluster = make_cluster()
    with web_server(Controller) as port:
        worker = cluster.new_worker(controller=f"http://127.0.0.1:{port}").start()
        eventually(lambda: STEP in (cluster.api.ok("GET", f"{worker.url}/health")["detail"] or ""))
        worker.stop()
