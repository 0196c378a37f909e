import hmac
import json
import threading
from http.server import BaseHTTPRequestHandler

from tests.harness.waiting import eventually
from tests.harness.web import web_server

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
