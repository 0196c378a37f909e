import hmac
import json
import sqlite3
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler

import httpx
import pytest

from tests.harness.waiting import eventually
from tests.harness.web import web_server
from traforetto.common.protocol.heartbeats import Event
from traforetto.common.tasks import Tasks
from traforetto.controller import webhooks
from traforetto.controller.settings import WebhookTable

pytestmark = pytest.mark.quick


SECRET = "the-receivers-secret-0123456789-0123456789"


def test_every_event_is_signed_and_retried_and_a_stuck_receiver_delays_nothing(make_cluster):
    attempts, accepted, narrow, release = [], [], [], threading.Event()

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            release.wait(120)
            signature = "sha256=" + hmac.new(SECRET.encode(), body, "sha256").hexdigest()
            welcome = self.headers["x-webhook-signature"] == signature and (self.path, body) in attempts
            attempts.append((self.path, body))
            if welcome:
                (accepted if self.path == "/all" else narrow).append(json.loads(body))
            self.send_response(204 if welcome else 500)
            self.end_headers()

    with web_server(Receiver) as port:
        table = f'[[webhook]]\nsecret = "{SECRET}"\nurl = "http://127.0.0.1:{port}'
        cluster = make_cluster(config=f'{table}/all"\n{table}/narrow"\nevents = ["sandbox.deleted"]\n')
        worker = cluster.add_worker()
        try:
            box = cluster.api.create(env={"KEY": "private"})
            box.ok("POST", "/hibernate"), box.ok("POST", "/wake"), box.ok("DELETE")
            assert cluster.api("POST", "/sandboxes", json={"command": ["no-such-program"]}).is_error
            (worker.state_dir / "container/guests/g_stray").mkdir()
            swept = cluster.admin.ok("POST", "/cleanup")
        finally:
            release.set()
        assert swept == {"sandboxes": [], "guests": ["g_stray"], "unreachable_workers": []}
        eventually(lambda: len({event["event_id"] for event in accepted}) == 6 and narrow)

    events = {event["type"]: event["data"] for event in accepted}
    moves = ("created", "hibernated", "woken", "deleted")
    assert [events[f"sandbox.{move}"]["sandbox_id"] for move in moves] == [box.id] * 4
    assert events["sandbox.created"]["client_id"] == "alice"
    assert events["sandbox.failed"]["error"] == "command_not_found"
    assert events["sandboxes.cleanup"]["guests"] == ["g_stray"]
    assert {event["type"] for event in narrow} == {"sandbox.deleted"}
    assert "private" not in json.dumps(accepted)


def test_every_acknowledged_event_arrives_through_kills_of_both_services(make_cluster):
    heard, refusing = set(), threading.Event()

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            event = json.loads(self.rfile.read(int(self.headers["content-length"])))
            if not (refused := refusing.is_set()):
                heard.add((event["type"], event["data"]["sandbox_id"]))
            self.send_response(503 if refused else 204)
            self.end_headers()

    with web_server(Receiver) as port:
        cluster = make_cluster(config=f'[[webhook]]\nsecret = "{SECRET}"\nurl = "http://127.0.0.1:{port}"\n')
        worker, wanted = cluster.add_worker(), set()
        for victims in ([worker], [cluster.controller], [worker, cluster.controller]):
            refusing.set()
            box = cluster.api.create()
            box.ok("POST", "/hibernate"), box.ok("POST", "/wake"), box.ok("DELETE")
            wanted |= {(f"sandbox.{move}", box.id) for move in ("created", "hibernated", "woken", "deleted")}
            # The controller has these by now, and its receiver has refused them. It has not heard of the next.
            wanted.add(("sandbox.created", cluster.api.create().id))
            for victim in victims:
                victim.kill()
            refusing.clear()
            for victim in victims:
                victim.start()
            cluster.wait_until_registered(worker)
            eventually(lambda: heard == wanted)  # noqa: B023

        def stored():
            with closing(sqlite3.connect(worker.state_dir / "worker.db")) as db:
                return db.execute("SELECT count(*) FROM events").fetchone()[0]

        eventually(lambda: stored() == 0)


async def test_a_receiver_that_stays_down_gets_the_event_later_and_the_other_gets_it_once(monkeypatch):
    monkeypatch.setattr(webhooks, "RETRY_PAUSES_SECONDS", ())
    asked, tasks, down = [], Tasks(), {"/b"}

    def answer(request):
        asked.append(request.url.path)
        return httpx.Response(500 if request.url.path in down else 204)

    tables = [WebhookTable(url=f"http://127.0.0.1/{name}", secret=SECRET) for name in "ab"]
    hooks = webhooks.Webhooks(tables, httpx.AsyncClient(transport=httpx.MockTransport(answer)), tasks)
    event = Event(event_id="e", type="sandbox.created", timestamp="", data={})
    for delivered in ([], ["e"]):
        hooks.publish("worker", [event, event])
        await tasks.drain()
        assert hooks.take_delivered("worker") == delivered
        down.clear()
    assert sorted(asked) == ["/a", "/b", "/b"]
