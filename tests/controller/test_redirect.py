import http.client
import signal
import socket
from urllib.parse import urlsplit

import httpx
import pytest

from tests.harness.api import bearer, error_of
from tests.harness.waiting import eventually

pytestmark = pytest.mark.quick


UNKNOWN = f"sbx_{'0' * 32}_01ARZ3NDEKTSV4RRFFQ69G5FAV"
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "dGhlIHNhbXBsZSBub25jZQ==",
}


def ask(cluster, method, target, headers=None):
    """http.client sends the target as it is, and follows nothing."""
    connection = http.client.HTTPConnection(urlsplit(cluster.url).netloc, timeout=30)
    try:
        connection.request(method, target, headers=headers or {})
        answer = connection.getresponse()
        return answer.status, answer.getheader("location")
    finally:
        connection.close()


@pytest.mark.parametrize("method", ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"])
def test_any_method_and_route_is_redirected_byte_for_byte(cluster, box, method):
    target = f"{box.path}/no/such//%2f..%41route?b=%ff&a=1+2&&env[K]=%26&a"
    assert ask(cluster, method, target) == (307, cluster.workers[0].url + target)


def test_an_id_in_the_query_routes_and_one_in_the_path_wins(cluster, box):
    worker = cluster.workers[0].url
    assert ask(cluster, "GET", f"/any?x=1&sandbox_id={box.id}") == (
        307,
        f"{worker}/any?x=1&sandbox_id={box.id}",
    )
    assert ask(cluster, "GET", f"{box.path}?sandbox_id={UNKNOWN}")[0] == 307
    assert ask(cluster, "GET", f"/health?not_sandbox_id={box.id}")[0] == 200


def test_the_token_is_neither_parsed_nor_shown(cluster, box):
    status, location = ask(cluster, "GET", f"{box.path}?a=1", {"Authorization": "Bearer not-a-jwt"})
    assert status == 307
    assert location.startswith(f"{box.created['url']}?a=1&handoff=")
    assert "not-a-jwt" not in location
    assert error_of(httpx.get(location)) == (401, "invalid_token")


def test_a_handshake_is_sent_to_a_websocket_address(cluster, box):
    target = f"{box.path}/exec/ws?command=true"
    assert ask(cluster, "GET", target, UPGRADE) == (
        307,
        cluster.workers[0].url.replace("http", "ws") + target,
    )


def test_the_answer_does_not_wait_for_the_body(cluster, box):
    url = urlsplit(cluster.url)
    with socket.create_connection((url.hostname, url.port), timeout=30) as raw:
        raw.sendall(
            f"PUT {box.path}/files?path=x HTTP/1.1\r\nHost: h\r\nContent-Length: 9999999\r\n\r\n".encode()
        )
        assert raw.recv(100).startswith(b"HTTP/1.1 307")


def test_a_kept_connection_answers_in_order_whatever_is_mixed_with_its_redirects(cluster, box):
    def request(method, target, *headers, body=""):
        return "\r\n".join([f"{method} {target} HTTP/1.1", "Host: h", *headers, "", body]).encode()

    smuggled = request("GET", "/nowhere").decode()
    redirect, health = request("GET", box.path), request("GET", "/health")
    with_body = request("PUT", box.path, f"Content-Length: {len(smuggled)}", body=smuggled)
    chunked = request("PUT", box.path, "Transfer-Encoding: chunked", body="2\r\nhi\r\n0\r\n\r\n")
    url = urlsplit(cluster.url)
    with socket.create_connection((url.hostname, url.port), timeout=30) as raw, raw.makefile("rb") as answers:

        def statuses(*requests):
            raw.sendall(b"".join(requests))
            found = []
            for _ in requests:
                found.append(int(answers.readline().split()[1]))
                headers = http.client.parse_headers(answers)
                assert headers["date"] and (found[-1] == 307) == ("location" in headers)
                answers.read(int(headers["content-length"]))
            return found

        assert statuses(with_body, health, redirect) == [307, 200, 307]
        assert statuses(health, redirect) == [200, 307]
        assert statuses(chunked) + statuses(request("GET", f"/sandboxes/{UNKNOWN[1:]}")) == [307, 400]
        assert statuses(*[redirect] * 20) == [307] * 20
        assert statuses(request("GET", box.path, "Connection: close")) == [307] and not answers.read()


@pytest.mark.parametrize(
    "bad", ["nonsense", UNKNOWN[:-1], UNKNOWN + "0", UNKNOWN + "%0a", UNKNOWN.upper(), "%ff"]
)
def test_a_malformed_id_is_refused(cluster, bad):
    assert error_of(cluster.api("GET", f"/sandboxes/{bad}/exec")) == (400, "invalid_sandbox_id")
    assert error_of(cluster.api("GET", f"/x?sandbox_id={bad}")) == (400, "invalid_sandbox_id")


def test_an_unknown_hash_is_not_found(cluster):
    assert error_of(cluster.api("GET", f"/sandboxes/{UNKNOWN}")) == (404, "unknown_worker")


def test_two_workers_each_get_their_own_and_a_silent_one_is_unavailable_then_unknown(make_cluster):
    cluster = make_cluster(heartbeat_seconds=0.5, forget_worker_seconds=8)
    workers = cluster.add_workers(2, cpu_cores=1, memory_mib=512)
    boxes = {box.id.split("_")[1]: box for box in (eventually(cluster.api.create) for _ in workers)}

    def reaches_its_own(worker):
        """Tried again, since on a busy machine a worker can miss three such short heartbeats."""
        box = boxes[worker.worker_id]
        answer = box("POST", "/exec?wait=30", json={"command": "true"})
        assert (answer.status_code, answer.url.port) == (202, worker.settings["port"])
        return box.sh("echo $TRAFORETTO_SANDBOX_ID") == box.id

    for worker in workers:
        eventually(lambda worker=worker: reaches_its_own(worker))
    silent, other = (boxes[worker.worker_id] for worker in workers)
    assert error_of(cluster.api("GET", workers[1].url + silent.path)) == (404, "sandbox_not_found")

    workers[0].process.send_signal(signal.SIGSTOP)
    eventually(lambda: ask(cluster, "GET", silent.path)[0] == 503)
    refused = httpx.get(cluster.url + silent.path, headers=bearer())
    assert error_of(refused) == (503, "worker_unavailable") and refused.headers["retry-after"]
    page = cluster.api.ok("GET", "/sandboxes")
    assert [one["sandbox_id"] for one in page["sandboxes"]] == [other.id]
    assert page["unreachable_workers"] == [workers[0].worker_id]
    eventually(lambda: ask(cluster, "GET", silent.path)[0] == 404)
    workers[0].process.send_signal(signal.SIGCONT)
    eventually(lambda: silent("GET").status_code == 200)
