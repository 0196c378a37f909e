import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from urllib.parse import urlsplit

import pytest

from tests.contract.execs import frames_until_closed, unique
from tests.harness.api import error_of
from tests.harness.waiting import eventually

pytestmark = pytest.mark.quick


def seconds_left(sandbox):
    return (datetime.fromisoformat(sandbox["expires_at"]) - datetime.now(UTC)).total_seconds()


def test_a_sandbox_has_its_fields_and_its_share_of_memory(cluster):
    worker = cluster.workers[0]
    with cluster.api.create(cpu=2, tags={"team": "a b"}, name="mine", env={"K": "v"}) as box:
        assert re.fullmatch(f"sbx_{worker.worker_id}_[0-9A-Z]{{26}}", box.id)
        assert box.ok("GET") == box.created
        assert box.created.items() >= {
            "cpu": 2, "memory_mib": 1024, "virtualization": "container", "image": "host", "state": "running",
            "start_type": "cold", "tags": {"team": "a b"}, "name": "mine", "url": worker.url + box.path,
            "network": "public",
        }.items()  # fmt: skip
        assert (
            box.created["created_at"].endswith("Z") and 4 * 3600 - 120 < seconds_left(box.created) <= 4 * 3600
        )
        assert (box.sh("echo $K"), box.sh("echo $K", env={"K": "w"})) == ("v", "w")
    for method in ("GET", "DELETE"):
        assert error_of(box(method)) == (404, "sandbox_not_found")


def test_only_a_renewal_moves_the_expiry_and_expiry_ends_the_sandbox(cluster, box):
    assert 500 < seconds_left(renewed := box.ok("PATCH", "/lease?ttl_seconds=600")) <= 600
    box.sh("true")
    assert box.ok("GET")["expires_at"] == renewed["expires_at"]
    with box.socket(command="echo up; sleep 600") as running:
        running.recv(60)
        box.ok("PATCH", "/lease?ttl_seconds=1")
        assert frames_until_closed(running) == [{"type": "error", "error": "the sandbox's lease ended"}]
    assert error_of(box("PATCH", "/lease?ttl_seconds=600")) == (404, "sandbox_not_found")
    eventually(lambda: not (cluster.workers[0].state_dir / "output" / box.id).exists())


def test_one_idempotency_key_makes_one_sandbox_for_each_client(cluster):
    api, options = cluster.api_for(unique()), {"headers": {"Idempotency-Key": "same"}, "json": {"cpu": 1}}
    with ThreadPoolExecutor(6) as threads:
        (url,) = set(threads.map(lambda _: api.ok("POST", "/sandboxes", **options)["url"], range(6)))
    assert api.ok("POST", "/sandboxes", **options)["url"] == url
    assert len(api.ok("GET", "/sandboxes")["sandboxes"]) == 1
    assert error_of(api("POST", "/sandboxes", **options | {"json": {"cpu": 2}})) == (
        409,
        "idempotency_conflict",
    )
    other = cluster.api.ok("POST", "/sandboxes", **options)["url"]
    api.ok("DELETE", url)
    again = api.ok("POST", "/sandboxes", **options)["url"]
    assert len({url, other, again}) == 3
    for made in (other, again):
        cluster.admin.ok("DELETE", made)


def test_a_list_filters_by_tags_and_pages_in_order(cluster):
    api = cluster.api_for(unique())
    boxes = [api.create(tags={"n": n, "odd": n % 2 == 1, "url": "a:b"}) for n in range(5)]

    def ids(**params):
        page = api.ok("GET", "/sandboxes", params=params)
        return [one["sandbox_id"] for one in page["sandboxes"]], page["next_cursor"]

    assert ids(tag=["odd:true", "url:a:b"]) == ([boxes[1].id, boxes[3].id], None)
    seen, cursor = ids(limit=2)
    while cursor:
        more, cursor = ids(limit=2, cursor=cursor)
        seen += more
    assert seen == [box.id for box in boxes]
    for box in boxes:
        box.ok("DELETE")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_body_is_read_as_people_send_it(box, encoding):
    body = (json.dumps({"command": "printf é", "workdir": None}, ensure_ascii=False) + "\r\n").encode(
        encoding
    )
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    assert box.ok("POST", "/exec?wait=30", content=body, headers=form)["frames"][0]["data"] == "w6k="


BAD_CREATES = [
    (b"{", "not valid JSON"),
    (b"[]", "JSON object"),
    (b"[" * 100_000, "not valid JSON"),
    (b'{"cpu": NaN}', "not valid JSON"),
    (b'{"name": "\\ud800"}', "not valid JSON"),
    (b'{"name": "\xe9"}', "save it as UTF-8"),
    (b'{"cpus": 2}', "cpus: unknown field; did you mean cpu?"),
    (b'{"cpu": 0}', "cpu: should be greater than or equal to 1"),
    (b'{"cpu": true}', "cpu: must be a number"),
    (b'{"cpu": 1.5}', "cpu: "),
    (b'{"ttl_seconds": 172801}', "ttl_seconds: should be less than or equal to 172800"),
    (b'{"image": "--help"}', "image: must be an image name"),
    (b'{"virtualization": "docker"}', "'vetu', 'tart'"),
    (b'{"env": {"A B": "c"}}', "env.A B: a name must be"),
    (b'{"env": {"A": "\\u0000"}}', "env.A: must not contain a NUL"),
    (b'{"network": {"allow": ["http://a"]}}', "network.allow.0: must be a host name"),
    (b'{"branch": "main"}', "branch needs repo"),
    (b'{"repo": "--upload-pack=x"}', "repo: must be a Git URL"),
    (b'{"cpu": 33}', "up to 32"),
    (b'{"virtualization": "vetu"}', "no worker has vetu; on offer: container"),
    (b'{"command": "true", "workdir": "/no/such"}', "/no/such"),
]


def test_a_bad_create_names_its_cause_and_changes_nothing(cluster):
    api = cluster.api_for(unique())
    for body, cause in BAD_CREATES:
        refused = api("POST", "/sandboxes", content=body)
        assert error_of(refused)[0] == 400 and cause in refused.json()["error"]["message"], (
            body[:50],
            refused.text,
        )
    assert api.ok("GET", "/sandboxes")["sandboxes"] == []


def test_a_bad_request_to_a_sandbox_names_its_cause(box):
    exec_id = box.start("true")
    for request, body, status, cause in [
        ("POST /exec", None, 400, "command: is required"),
        ("POST /exec", {"command": []}, 400, "command: "),
        ("POST /exec", {"command": "a\0"}, 400, "NUL"),
        ("POST /exec", {"command": "cat", "stdin": "not base64!"}, 400, "stdin: must be standard base64"),
        ("POST /exec", {"command": "x" * (4 * 2**20 + 1)}, 413, "upload a script"),
        ("POST /exec", {"command": "id", "user": "absent"}, 400, "cannot act as 'absent'"),
        ("POST /exec?wait=61", {"command": "true"}, 400, "wait: "),
        ("POST /exec?wait=nan", {"command": "true"}, 400, "wait: "),
        ("POST /exec?wiat=1", {"command": "true"}, 400, "did you mean wait?"),
        ("GET /exec/other", None, 404, "no such exec"),
        (f"GET /exec/{exec_id}/frames?cursor=99", None, 400, "cursor: 99 is past"),
        (f"POST /exec/{exec_id}/stdin", None, 409, "interactive=true"),
        (f"DELETE /exec/{exec_id}?signal=;id", None, 400, "signal: must be one of"),
        ("PATCH /lease", None, 400, "ttl_seconds: is required"),
        ("PUT /files?path=a&mode=rwx", None, 400, "mode: must be octal"),
        ("PUT /files?path=a&path=b", None, 400, "give it once"),
        ("GET /files?path=%ff", None, 400, "UTF-8"),
        ("GET /files?path=%00", None, 400, "NUL"),
        ("PUT /files?path=/proc/sys/x", None, 400, "/proc/sys/x"),
        ("GET /nothing", None, 404, "no such route"),
        ("PUT ", None, 405, "DELETE, GET"),
    ]:
        method, route = request.split(" ")
        refused = box(method, route, json=body)
        assert error_of(refused)[0] == status and cause in refused.json()["error"]["message"], (
            request,
            refused.text,
        )


@pytest.mark.parametrize(
    "frame", ["nonsense", '{"type":"exit"}', '{"type":"stdin","data":"!"}', '{"type":"detach"}', b"\xff"]
)
def test_a_frame_that_does_not_belong_gets_an_error_frame(box, frame):
    with box.socket(command="sleep 600", interactive="true") as running:
        running.send(frame)
        assert [answer["type"] for answer in frames_until_closed(running)] == ["error"]


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (b"POST /sandboxes HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1048577\r\n\r\n", 413),
        (b"GET /health HTTP/1.1\r\nHost: localhost\r\nX: " + b"x" * 70_000 + b"\r\n\r\n", 431),
        (b"\x16\x03\x01 not HTTP\r\n\r\n", 400),
    ],
    ids=["body", "headers", "garbage"],
)
def test_what_is_past_a_limit_is_refused_without_being_read(open_cluster, sent, status):
    with socket.create_connection(("127.0.0.1", urlsplit(open_cluster.url).port), timeout=30) as raw:
        raw.sendall(sent)
        answer = b""
        while not answer.endswith(b"}}"):
            answer += raw.recv(65536) or pytest.fail(f"cut short: {answer}")
    assert answer.startswith(b"HTTP/1.1 %d" % status) and b'"request_id"' in answer


def test_headers_without_end_are_cut_off(open_cluster):
    with socket.create_connection(("127.0.0.1", urlsplit(open_cluster.url).port), timeout=30) as raw:
        raw.sendall(b"GET /health HTTP/1.1\r\nX: ")
        with pytest.raises(ConnectionError):
            for _ in range(1024):
                raw.sendall(b"x" * 65536)


def test_the_hard_caps_and_the_limits_on_one_sandbox_hold(make_cluster):
    cluster = make_cluster()
    limits = {"max_concurrent_execs": 2, "max_concurrent_streams": 3}
    cluster.add_worker(cpu_cores=4, memory_mib=2050, max_live_sandboxes=2, **limits)
    cluster.wait_until_settled()
    large = cluster.api.create(cpu=3)
    assert large.created["memory_mib"] == 3 * 512
    refused = cluster.api("POST", "/sandboxes", json={"cpu": 2})
    assert error_of(refused) == (503, "no_capacity") and refused.headers["retry-after"]
    large.ok("DELETE")
    box, _ = cluster.api.create(), cluster.api.create()
    assert error_of(cluster.api("POST", "/sandboxes")) == (503, "no_capacity")

    with (
        box.socket(command="echo; sleep 600", session="a") as first,
        box.socket(command="echo; sleep 600") as second,
    ):
        first.recv(60), second.recv(60)
        assert error_of(box("POST", "/exec", json={"command": "true"})) == (429, "too_many_execs")
        with box.socket(session="a"):
            assert error_of(box("GET", "/files/list")) == (429, "too_many_streams")
    eventually(lambda: box("POST", "/exec", json={"command": "true"}).status_code == 202)


def test_a_client_past_its_rate_is_refused_and_others_are_not(make_cluster):
    cluster = make_cluster(requests_per_second=0.01)
    cluster.controller.wait_until_serving()
    assert cluster.admin("GET", "/workers").status_code == 200
    refused = cluster.admin("GET", "/workers")
    assert error_of(refused) == (429, "rate_limited") and refused.headers["retry-after"]
    assert cluster.api_for("other", admin=True)("GET", "/workers").status_code == 200
