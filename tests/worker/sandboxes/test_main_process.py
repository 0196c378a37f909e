"""What a guest's ordinary actions must not do to its main process."""

import json

import pytest

from tests.harness.api import error_of
from tests.harness.waiting import eventually

pytestmark = pytest.mark.quick


def log_of(box):
    """To its end, with its exit code."""
    *lines, end = [
        line[6:] for line in box("GET", "/logs?follow=1").text.split("\n") if line.startswith("data: ")
    ]
    return lines, json.loads(end)["exit_code"]


def test_it_may_reopen_its_streams_and_clear_the_temporary_folders(cluster):
    command = (
        "echo one; sleep 1; echo two >/dev/stderr; find /tmp /var/tmp -mindepth 1 -delete; echo three; exit 3"
    )
    with cluster.api.create(command=command, env={"log": "debug", "TMPDIR": "/nowhere"}) as box:
        assert log_of(box) == (["one", "two", "three"], 3)
        assert box.sh("ls -A") == ""


def test_its_output_never_fills_the_guests_disk(make_cluster):
    cluster = make_cluster()
    cluster.add_worker(container_disk_mib=48)
    box = cluster.api.create(command="seq -f %0999.0f 70000")
    eventually(lambda: box.ok("GET")["exit_code"] is not None, 120)
    lines, code = log_of(box)
    assert code == 0 and 16 << 20 <= len(lines) * 1000 <= 21 << 20
    assert list(map(int, lines[1:])) == list(range(70002 - len(lines), 70001))
    box.write("note", b"room")


def test_one_that_cannot_start_again_leaves_a_guest_in_which_to_mend_it(cluster):
    with cluster.api.create(command="echo up", workdir="/workspace") as box:
        assert log_of(box) == (["up"], 0)
        box.sh("rmdir /workspace")
        restarted = box.ok("POST", "/restart")
        assert (restarted["state"], restarted["exit_code"]) == ("running", 126)
        assert "'/workspace' is not a folder" in log_of(box)[0][-1]
        box.sh("mkdir /workspace")
        box.ok("POST", "/restart")
        lines, code = log_of(box)
        assert (lines[-1], code) == ("up", 0)


def test_it_goes_on_after_hibernation_and_so_does_what_an_ended_exec_left(cluster):
    with cluster.api.create(command="echo one; until [ -e go ]; do sleep 0.1; done; echo two") as box:
        box.sh("(until [ -e go ]; do sleep 0.1; done; seq 2000000; touch ended) &")
        box.ok("POST", "/hibernate")
        box.sh("touch go; until [ -e ended ]; do sleep 0.1; done", timeout_seconds=60)
        assert log_of(box) == (["one", "two"], 0)


def test_a_create_with_a_value_that_no_command_could_get_is_refused(cluster):
    refused = cluster.api("POST", "/sandboxes", json={"env": {"BIG": "x" * 140_000}})
    assert error_of(refused) == (400, "invalid_request")
    assert "BIG" in refused.text and "131,070 bytes" in refused.text
