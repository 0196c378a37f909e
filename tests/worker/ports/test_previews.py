import json
import signal
from contextlib import ExitStack
from socket import create_connection
from urllib.parse import urlsplit

import httpx
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.harness.api import Api, Box, bearer, error_of
from tests.harness.waiting import eventually
from tests.worker.ports.sites import site_on


class Visitor:
    """As a browser that has only the address. Not every resolver knows the names under .localhost."""

    def __init__(self, box, port, **more):
        self.made = box.ok("POST", "/previews", json={"port": port, **more})
        self.host, self.worker = urlsplit(self.made["url"]).netloc, urlsplit(box.created["url"])

    def __call__(self, path, method="GET", headers=None, **options):
        headers = {"host": self.host, **(headers or {})}
        return httpx.request(
            method, f"http://{self.worker.netloc}{path}", headers=headers, trust_env=False, **options
        )

    def socket(self, path):
        link = create_connection((self.worker.hostname, self.worker.port))
        return connect(f"ws://{self.host}{path}", sock=link, origin=f"http://{self.host}")


def test_the_app_is_at_the_root_and_gets_the_request_as_it_was_sent(any_site):
    visit = Visitor(any_site, 8000)
    assert visit.host.endswith(f".localhost:{visit.worker.port}")
    assert visit.made["expires_at"] == any_site.ok("GET")["expires_at"]
    sent = {"cookie": "a=1; b=2", "origin": "https://elsewhere.example", "authorization": "Basic YTpi"}
    target = "/echo/a%2Fb?handoff=1&traforetto_token=2&traceparent=3"
    answer = visit(
        target, "OPTIONS", sent | {"access-control-request-method": "PUT", "x-traforetto-token": "ours"}
    )
    seen = answer.json()
    assert (seen["method"], seen["target"]) == ("OPTIONS", target)
    assert seen["headers"].items() >= (sent | {"host": visit.host}).items()
    assert "x-traforetto-token" not in seen["headers"]
    assert "authorization" not in visit("/echo", headers=bearer()).json()["headers"]
    assert not {"content-security-policy", "access-control-allow-origin"} & set(answer.headers)
    assert answer.headers["referrer-policy"] == "same-origin"


def test_cookies_stay_with_their_host_and_redirects_with_their_preview(site):
    visit = Visitor(site, 8000)
    asked = {
        "Set-Cookie": "id=1; Domain=localhost; Path=/app; HttpOnly",
        "Clear-Site-Data": '"*"',
        "Content-Length": 0,
    }
    answer = visit("/headers", params=asked)
    assert (
        answer.headers["set-cookie"] == "id=1; Path=/app; HttpOnly"
        and "clear-site-data" not in answer.headers
    )
    for given, expected in {
        "/login?next=/": "/login?next=/",
        "http://localhost:8000/a?b": f"http://{visit.host}/a?b",
        "https://example.org/": "https://example.org/",
    }.items():
        answer = visit("/headers", params={"status": 302, "Location": given, "Content-Length": 0})
        assert answer.headers["location"] == expected


def test_its_host_serves_none_of_the_api_and_no_other_port(any_site):
    visit = Visitor(any_site, 8000)
    for path in ("/health", "/metrics", any_site.path, f"{any_site.path}/ports/8001/", "/../8001/"):
        answer = visit(path, headers=any_site.api.headers())
        assert (answer.status_code, answer.headers["server"][:10]) == (404, "SimpleHTTP"), path
    guessed = {"host": "a" * 26 + visit.host[26:]}
    assert error_of(visit("/health", headers=guessed)) == (404, "preview_not_found")


def test_its_page_cannot_call_the_api_of_development_mode(open_site):
    origin = {"origin": f"http://{Visitor(open_site, 8000).host}"}
    for url in (open_site.api.url + "/sandboxes", open_site.created["url"]):
        assert error_of(open_site.api("GET", url, headers=origin)) == (403, "foreign_origin")


@pytest.mark.parametrize("ends_by", ["revoking", "expiry"])
def test_its_end_closes_its_sockets_and_spares_other_previews(site, ends_by):
    with ExitStack() as stack, Visitor(site, 8001).socket("/") as spared:
        assert spared.recv(30)
        visit = Visitor(site, 8001, ttl_seconds=8 if ends_by == "expiry" else None)
        socket = stack.enter_context(visit.socket("/a?b"))
        assert json.loads(socket.recv(30))["target"] == "/a?b"
        if ends_by == "revoking":
            assert visit.made in site.ok("GET", "/previews")["previews"]
            site.ok("DELETE", f"/previews/{visit.made['preview_id']}")
        with pytest.raises(ConnectionClosed):
            socket.recv(30)
        spared.send("still")
        assert spared.recv(30) == "still"
    eventually(lambda: visit("/").status_code == 404)
    assert visit.made not in site.ok("GET", "/previews")["previews"]
    assert error_of(site("DELETE", f"/previews/{visit.made['preview_id']}")) == (404, "preview_not_found")


def test_only_the_owner_makes_them_and_not_without_end(cluster, box):
    own_token = {"x-traforetto-token": box.ok("POST", "/tokens")["token"]}
    for method in ("POST", "GET"):
        assert error_of(Api(cluster.url)(method, f"{box.path}/previews", headers=own_token)) == (
            403,
            "forbidden",
        )
        assert error_of(cluster.api_for("bob")(method, f"{box.path}/previews")) == (403, "forbidden")
    assert error_of(box("POST", "/previews", json={"port": 0})) == (400, "invalid_request")
    visits = [Visitor(box, 8000) for _ in range(32)]
    assert error_of(box("POST", "/previews", json={"port": 8000})) == (429, "too_many_previews")
    assert error_of(visits[0]("/")) == (502, "port_unreachable")


def test_under_a_domain_it_wakes_outlives_a_restart_is_not_forked_and_is_never_logged(make_cluster):
    cluster = make_cluster()
    worker = cluster.add_worker(preview_url="HTTPS://*-w1.Preview.example/", log_level="debug")
    with site_on(cluster) as box:
        visit = Visitor(box, 8000)
        assert visit.made["url"][:8] + visit.made["url"][34:] == "https://-w1.preview.example/"
        assert box.sh("echo $__VITE_ADDITIONAL_SERVER_ALLOWED_HOSTS") == ".preview.example"
        assert Box(cluster.api, box.ok("POST", "/fork")).ok("GET", "/previews") == {"previews": []}
        box.ok("POST", "/hibernate")
        cluster.restart(worker, signal.SIGKILL)
        assert visit("/echo").json()["headers"]["x-forwarded-proto"] == "https"
        assert box.state == "running"
    assert error_of(visit("/echo")) == (404, "preview_not_found")
    assert visit.host[:26] not in worker.log_path.read_text()
