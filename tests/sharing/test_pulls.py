"""Pulls by the real skopeo, from a registry that holds each request until it is let go."""

import select
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.server import BaseHTTPRequestHandler

import pytest

from tests.harness import raw
from tests.harness.api import bearer, error_of
from tests.harness.tools import need
from tests.harness.waiting import eventually
from tests.harness.web import web_server


@pytest.fixture
def registry():
    need("skopeo", "skopeo")

    class Slow(BaseHTTPRequestHandler):
        pulling, go_on = set(), threading.Event()

        def do_GET(self):
            if "/manifests/" in self.path:
                self.pulling.add(name := self.path.split("/")[2])
                while not self.go_on.is_set() and not select.select([self.connection], [], [], 0.02)[0]:
                    pass
                self.pulling.discard(name)
            if self.path == "/v2/" or self.go_on.is_set():
                self.send_response(200 if self.path == "/v2/" else 401)
                self.end_headers()

    with web_server(Slow) as port:
        Slow.host = f"127.0.0.1:{port}"
        yield Slow
        Slow.go_on.set()


def test_creates_that_are_left_make_no_more_pulls_than_the_quota(make_cluster, registry):
    cluster = make_cluster(config='[[quota]]\nclient_id = "alice"\nmax_sandboxes = 1\n')
    worker = cluster.add_worker(container_registries=f"http://{registry.host}")
    cluster.wait_until_settled()
    for number in range(12):
        body = f'{{"image": "{registry.host}/slow{number}"}}'.encode()
        placed = cluster.api("POST", "/sandboxes", content=body, follow_redirects=False)
        with closing(
            raw.begin("POST", placed.headers["location"], bearer() | {"Content-Length": len(body)})
        ) as left:
            left.sendall(body)
            eventually(lambda: registry.pulling == {f"slow{number}"})  # noqa: B023
        eventually(lambda: cluster.report(worker).items() >= {"sandboxes": 0, "reserved": 0}.items())
    assert registry.pulling == {"slow11"}  # for a client that tries again


def test_one_client_gets_half_of_the_workers_pulls_and_the_next_need_not_wait(make_cluster, registry):
    cluster = make_cluster()
    worker = cluster.add_worker(container_registries=f"http://{registry.host}", concurrent_pulls=4)
    with ThreadPoolExecutor(9) as threads:

        def create(api, name):
            return threads.submit(api, "POST", "/sandboxes", json={"image": f"{registry.host}/{name}"})

        try:
            creates = [create(cluster.api, f"greedy{number}") for number in range(8)]
            eventually(lambda: cluster.report(worker)["sandboxes"] == 8 and len(registry.pulling) == 2)
            assert cluster.api.create().sh("echo cached") == "cached"
            creates.append(create(cluster.api_for("bob"), "quiet"))
            eventually(lambda: "quiet" in registry.pulling)
            assert len(registry.pulling) == 3
        finally:
            registry.go_on.set()
    assert {error_of(one.result()) for one in creates} == {(400, "image_unavailable")}
