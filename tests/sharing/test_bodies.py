"""What a client sends, and what it leaves unread. `scripts/bench sharing` times the neighbour."""

import base64
import hashlib
import json
import os
import struct
from contextlib import ExitStack, suppress

import pytest

from tests.harness import raw
from tests.harness.api import bearer, error_of
from tests.harness.memory import growing_under
from tests.harness.waiting import eventually
from traforetto.common.api.limits import MIB


@pytest.fixture
def box(shared):
    with shared.api.create() as box:
        yield box


@pytest.mark.parametrize(
    ("body", "refusal"),
    [
        ({"command": [None] * (2 * MIB)}, (413, "body_too_large")),
        ({"command": [None] * 200_000}, (400, "invalid_request")),
        ({"command": [[]] * (2 * MIB)}, (413, "body_too_large")),
        ({"command": "true", "env": dict.fromkeys(range(200_000))}, (400, "invalid_request")),
        (dict.fromkeys(range(200_000), 1), (400, "invalid_request")),
        ({"command": "x" * 40 * MIB}, (413, "command_too_large")),
    ],
    ids=["nulls", "fewer nulls", "lists", "env", "unknown fields", "text"],
)
def test_a_body_of_very_many_values_is_refused_without_being_built(shared, box, body, refusal):
    with growing_under(shared.workers[0], 64):
        answer = box.api("POST", f"{box.created['url']}/exec", json=body)
    assert error_of(answer) == refusal and len(answer.content) < 2000


def test_a_long_list_of_words_still_runs(box):
    words = [f"it's {number}" for number in range(50_000)]
    assert box.sh(["sh", "-c", 'echo "$# $1 ${50000}"', "sh", *words]) == "50000 it's 0 it's 49999"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_large_stdin_arrives_whole_and_is_never_in_the_workers_memory(shared, box, encoding):
    data = os.urandom(30 * MIB)
    body = json.dumps({"stdin": base64.encodebytes(data).decode(), "command": "sha256sum"}).encode(encoding)
    with growing_under(shared.workers[0], 24):
        started = box.api.ok("POST", f"{box.created['url']}/exec", content=body)
        assert box.finish(started["exec_id"]).text == f"{hashlib.sha256(data).hexdigest()}  -"


def test_half_sent_bodies_count_as_streams_and_wait_on_disk(make_cluster):
    cluster = make_cluster()
    worker = cluster.add_worker(max_concurrent_streams=2)
    box, neighbour = cluster.api.create(), cluster.api_for("bob").create()
    half = b'{"command": "true", "stdin": "' + b"A" * 48 * MIB
    with growing_under(worker, 24), ExitStack() as stack:
        for number in range(10):
            headers = bearer() | {"Content-Length": 96 * MIB}
            connection = stack.enter_context(raw.begin("POST", f"{box.created['url']}/exec", headers))
            if number < 2:
                connection.sendall(half)
            else:
                assert raw.status_on(connection) == 429
        refused = box("POST", "/exec", json={"command": "true"})
        assert error_of(refused) == (429, "too_many_streams") and refused.headers["retry-after"]
        eventually(lambda: cluster.report(worker)["disk_mib_used"] >= 95)
        assert neighbour.sh("echo fine") == "fine" and box.state == "running"
    eventually(lambda: cluster.report(worker)["disk_mib_used"] < 10)
    assert box.sh("echo again") == "again"


def test_a_million_lines_of_log_are_streamed(shared):
    with shared.api.create(command="seq 1000000") as box:
        eventually(lambda: box.ok("GET")["exit_code"] == 0)
        with growing_under(shared.workers[0], 24):
            events = box("GET", "/logs?tail=1000000&timestamps=true").text.split("\n\n")
        assert [event.rpartition("Z ")[2] for event in events[:-2]] == [str(n) for n in range(1, 1_000_001)]
        assert box("GET", "/logs?tail=70001").text.startswith("data: 930000\n\ndata: 930001\n\n")


def test_a_large_folder_is_listed_whole_and_in_order(box):
    box.sh("mkdir many; cd many; seq 20000 | xargs touch")
    entries = box.ok("GET", "/files/list?path=many")["entries"]
    assert [entry["name"] for entry in entries] == sorted(map(str, range(1, 20_001)))


@pytest.mark.parametrize("route", ["/files?path=large", "/exec/ws?command=yes", "/exec/{}/frames"])
def test_answers_that_are_not_read_take_little_memory_each(shared, box, route):
    exec_id = box.run("head -c 16M /dev/zero | tee large").info["exec_id"]
    url, headers = box.created["url"] + route.format(exec_id), raw.UPGRADE if "/ws" in route else {}
    with growing_under(shared.workers[0], 80), ExitStack() as stack:
        connections = [stack.enter_context(raw.begin("GET", url, bearer() | headers)) for _ in range(100)]
        assert {raw.status_on(connection) for connection in connections} <= {101, 200}
        assert box.sh("sleep 3; echo served") == "served"


def test_large_messages_that_are_half_sent_take_turns(shared, box):
    url = f"{box.created['url']}/exec/ws?command=cat&interactive=true"
    frame = b"\x81\xff" + struct.pack("!Q", 16 * MIB) + bytes(4) + b" " * 15 * MIB
    with growing_under(shared.workers[0], 64), ExitStack() as stack:
        for _ in range(12):
            connection = stack.enter_context(raw.begin("GET", url, bearer() | raw.UPGRADE))
            assert raw.status_on(connection) == 101
            connection.settimeout(0.5)
            with suppress(TimeoutError):
                connection.sendall(frame)
    with box.socket(command="wc -c", interactive=True) as whole:
        for data in [base64.b64encode(bytes(9 * MIB)).decode()] * 2 + [""]:
            whole.send(json.dumps({"type": "stdin", "data": data}))
        assert int(base64.b64decode(json.loads(whole.recv(60))["data"])) == 18 * MIB


def test_a_clients_sandboxes_share_one_limit_past_their_first_few_streams(make_cluster):
    cluster = make_cluster()
    cluster.add_worker(max_concurrent_streams=50)
    opened = []
    with ExitStack() as stack:
        for client_id in ("alice", "alice", "alice", "alice", "bob"):
            box = cluster.api_for(client_id).create(command="sleep 600")
            url = f"{box.created['url']}/logs?follow=true"
            statuses = [
                raw.status_on(stack.enter_context(raw.begin("GET", url, bearer(client_id))))
                for _ in range(51)
            ]
            opened.append(statuses.count(200))
            assert set(statuses) == {200, 429}
    assert opened == [50, 50, 46, 32, 50]


def test_a_list_of_large_sandboxes_comes_in_pages_of_a_bounded_size(make_cluster):
    cluster = make_cluster()
    cluster.add_workers(2)
    tags = {f"{number:\x01>128}": "\x01" * 512 for number in range(64)}
    made = [cluster.api.create(tags=tags).id for _ in range(22)]
    listed, cursor = [], ""
    while cursor is not None:
        answer = cluster.api("GET", f"/sandboxes?limit=1000&cursor={cursor}")
        assert len(answer.content) < 2.1 * MIB
        listed += answer.json()["sandboxes"]
        cursor = answer.json()["next_cursor"]
    assert [box["sandbox_id"] for box in listed] == made and listed[-1]["tags"] == tags
