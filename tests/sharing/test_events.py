import json
import signal
from http.server import BaseHTTPRequestHandler

import httpx

from tests.harness.waiting import eventually
from tests.harness.web import web_server
from traforetto.common.api.limits import MIB
from traforetto.common.protocol.heartbeats import Offer, SandboxReport
from traforetto.common.protocol.pools import PoolKey, PoolReport
from traforetto.warmup.demand import MAX_KEYS
from traforetto.worker.pool.capacity import LEAST_RECORD_BYTES, RESTING_BYTES
from traforetto.worker.sandboxes.outbox import BYTES_PER_REPORT, SETTLED_PER_REPORT, Outbox
from traforetto.worker.storage.database import WorkerStore

LARGEST_TAGS = {f"{number:\x01>128}": "\x01" * 512 for number in range(64)}


def test_a_flood_of_large_events_during_a_restart_costs_neither_liveness_nor_a_neighbours_event(make_cluster):
    heard = []

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            event = json.loads(self.rfile.read(int(self.headers["content-length"])))
            heard.append((event["type"], event["data"]["client_id"]))
            self.send_response(204)
            self.end_headers()

    with web_server(Receiver) as port:
        cluster = make_cluster(
            config=f'[[webhook]]\nsecret = "{"s" * 32}"\nurl = "http://127.0.0.1:{port}"\n'
        )
        worker = cluster.add_worker()
        box, neighbour = cluster.api.create(tags=LARGEST_TAGS), cluster.api_for("bob").create()
        cluster.controller.stop(signal.SIGKILL)
        neighbour.api.ok("POST", f"{neighbour.created['url']}/hibernate")
        for move in ("hibernate", "wake") * 140:
            cluster.api.ok("POST", f"{box.created['url']}/{move}")
        cluster.controller.start()
        cluster.wait_until_registered(worker)
        eventually(
            lambda: ("sandbox.hibernated", "bob") in heard and heard.count(("sandbox.woken", "alice")) > 50
        )
        assert cluster.report(worker)["state"] == "ready" and box.sh("echo back") == "back"


def test_a_proxy_that_takes_only_small_bodies_loses_large_events_and_not_the_worker(make_cluster):
    cluster = make_cluster()
    passed = []

    class Proxy(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            answer = httpx.Response(413)
            if len(body) < 100_000:
                headers = {"authorization": self.headers["authorization"]}
                answer = cluster.api.http.post(cluster.url + self.path, content=body, headers=headers)
                passed.extend(event["data"]["name"] for event in json.loads(body).get("events", ()))
            self.send_response(answer.status_code)
            self.send_header("content-length", len(answer.content))
            self.end_headers()
            self.wfile.write(answer.content)

    cluster.controller.wait_until_serving()
    with web_server(Proxy) as port:
        worker = cluster.add_worker(controller=f"http://127.0.0.1:{port}")
        cluster.api.create(tags=LARGEST_TAGS, name="large")
        cluster.api.create(name="small")
        eventually(lambda: passed == ["small"])
        assert worker.logs("event_dropped") and not worker.logs("heartbeat_failed")
        worker.stop()


def test_clients_take_turns_and_one_that_was_dropped_on_its_way_costs_no_other(tmp_path):
    outbox = Outbox(store := WorkerStore(tmp_path))

    def flood():
        for _ in range(200):
            outbox.publish("large", {"client_id": "greedy", "tags": LARGEST_TAGS})

    flood()
    outbox.publish("first", {"client_id": "quiet"})
    sent = outbox.next_events(BYTES_PER_REPORT)
    assert [one.event.type for one in sent] == ["large", "first", "large"]
    flood()
    outbox.publish("second", {"client_id": "quiet"})
    outbox.handed_over([], sent, 0)
    outbox.delivered(one.event.event_id for one in sent)
    waiting = outbox.next_events(10**9)
    assert [one.event.type for one in waiting if one.client_id == "quiet"] == ["second"]
    assert 30 * MIB < sum(one.size for one in waiting) <= 32 * MIB
    assert len(store.events()) == len(waiting)
    store.close()


def test_the_largest_report_that_clients_can_cause_is_under_16_mib():
    wide, sandbox_id = "\U00020000", f"sbx_{'0' * 32}_{'0' * 26}"
    key, client_id = PoolKey("container", wide * 512, 255), wide * 256
    sandbox = SandboxReport(sandbox_id=sandbox_id, client_id=client_id, cpu=255, idempotency="0" * 32)
    parts = [
        (RESTING_BYTES // LEAST_RECORD_BYTES + 256, sandbox),
        (MAX_KEYS, PoolReport(key=key, demand_by_client={client_id: 1 / 3})),
        (256, PoolReport(key=key, failing=True, last_error="\x01" * 2100)),
        (
            1,
            Offer(
                default_image="", enforces_network=True, allowed_images=[], cached_images=[key.image] * 256
            ),
        ),
    ]
    size = sum(count * len(part.model_dump_json().encode()) for count, part in parts)
    assert size + SETTLED_PER_REPORT * (len(sandbox_id) + 3) + BYTES_PER_REPORT < 16 * MIB
