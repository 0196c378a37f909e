"""The worker's scripts in a guest that lacks a tool or has a full disk. A failure is never an empty or good answer."""

import base64

import pytest

from tests.harness.api import error_of
from tests.harness.small_disk import after_a_power_cut, make_image, mounted

FILL = "cat /dev/zero >/dev/shm/big 2>/dev/null; ! echo more 2>/dev/null >/dev/shm/more"


@pytest.fixture
def small(cluster):
    """Its /dev/shm has 64 MiB."""
    with cluster.api.create(memory_mib=128) as box:
        yield box


def replace_tool(box, name, script=None):
    """With no script, it is removed."""
    path = box.sh(f"command -v {name}")
    if script is not None:
        box.write(path, f"#!/bin/sh\n{script}\n".encode(), user="root")
    else:
        box.sh(["rm", path], user="root")


@pytest.mark.parametrize(
    ("tool", "script"),
    [("stat", None), ("find", None), ("stat", "exit 1"), ("stat", "echo 'stat: out of memory' >&2; exit 1")],
)
def test_a_listing_without_a_working_tool_is_an_error(box, tool, script):
    box.write("note", b"here")
    replace_tool(box, tool, script)
    refused = box("GET", "/files/list", params={"path": "."})
    assert error_of(refused)[1] == "file_error" and tool in refused.text


def test_a_closed_folder_further_down_does_not_fail_a_listing(box):
    box.sh("mkdir -m 700 /tmp/closed; touch /tmp/closed/secret /tmp/open", user="root")
    entries = box.ok("GET", "/files/list", params={"path": "/tmp", "depth": 2})["entries"]
    assert [entry["name"] for entry in entries] == ["closed", "open"]


@pytest.mark.parametrize(
    ("tool", "script"), [("stat", None), ("stat", "exit 1"), ("wc", "exit 1"), ("sync", "exit 1")]
)
def test_an_upload_that_cannot_be_checked_leaves_the_old_file_and_its_mode(box, tool, script):
    box.write("key", b"old", mode="600")
    replace_tool(box, tool, script)
    assert error_of(box("PUT", "/files", params={"path": "key"}, content=b"new"))[1] == "file_error"
    assert box.sh("ls -A; ls -l key | cut -c-10; cat key").split() == ["key", "-rw-------", "old"]


def test_links_and_downloads_without_their_tools_are_errors(box):
    box.sh("echo old >file; ln -s file link; ln -s absent/file dangling")
    assert error_of(box("PUT", "/files", params={"path": "dangling"}, content=b"new"))[1] == "file_not_found"
    replace_tool(box, "readlink")
    replace_tool(box, "cat")
    for method, route in (("PUT", "/files"), ("GET", "/files/stat"), ("GET", "/files")):
        assert error_of(box(method, route, params={"path": "link"}))[1] == "file_error"
    box.sh("[ -L link ] && [ -L dangling ]")


def test_an_upload_or_a_move_to_a_full_file_system_is_refused_and_keeps_the_old_file(small):
    small.write("/dev/shm/note", b"old")
    small.write("large", bytes(2**20))
    small.sh(FILL)
    url, params = f"{small.created['url']}/files", {"path": "/dev/shm/note"}
    for content in (b"new", bytes(8 * 2**20), iter([b"new"])):
        assert error_of(small.api("PUT", url, params=params, content=content)) == (507, "disk_full")
    move = {"path": "large", "to": "/dev/shm/note"}
    assert error_of(small("POST", "/files/move", params=move)) == (507, "disk_full")
    assert small.sh("cat /dev/shm/note; echo; ls -A /dev/shm; ls").split() == [
        "old",
        "big",
        "more",
        "note",
        "large",
    ]
    small.sh("rm /dev/shm/big")
    assert small.ok("POST", "/files/move", params=move)["size"] == 2**20


@pytest.mark.parametrize("program", ["bash", "dash"])
def test_shells_and_contexts_work_when_their_file_system_is_full(small, program):
    if program != "bash":
        small.sh("rm /bin/bash", user="root")
    shell = small.ok("POST", "/shells")["shell_id"]
    small.ok("PUT", "/contexts/early", json={})
    small.sh(FILL)
    assert small.run("false", shell_id=shell).code == 1
    odd = "it's \\n '' $HOME é"
    assert small.sh(["printf", "%s", odd], shell_id=shell) == odd
    text = f"kept={'x' * 100_000}\ncat"
    assert small.sh(text, shell_id=shell, stdin=base64.b64encode(b"in").decode()) == "in"
    late = small.ok("POST", "/shells")["shell_id"]
    assert small.sh("echo late", shell_id=late) == "late"
    for context in ("early", "late"):
        exec_id = small.ok("POST", "/code", json={"code": "6 * 7", "context": context})["exec_id"]
        assert '"42"' in small.finish(exec_id).text
    assert small.sh("rm /dev/shm/big; echo ${#kept}", shell_id=shell) == "100000"
    assert small.sh("echo room >/dev/shm/more; ls /dev/shm", shell_id=shell) == "more"


def test_a_command_that_a_shell_cannot_be_given_fails_and_says_so(small):
    shell = small.ok("POST", "/shells")["shell_id"]
    replace_tool(small, "sed")
    small.sh(FILL)
    results = [small.run("true", shell_id=shell)]
    small.sh("rm /dev/shm/big")
    replace_tool(small, "cat")
    results.append(small.run("wc -c", shell_id=shell, stdin="aGkK"))
    assert [(one.code, b"was not run" in one.stderr) for one in results] == [(1, True)] * 2


def test_an_upload_that_was_answered_outlasts_a_power_cut(open_cluster, tmp_path):
    image = make_image(tmp_path / "disk", "16M", 64)
    with mounted(image) as folder, open_cluster.api.create(virtualization="process") as box:
        for name, content in (("replaced", b"old"), ("replaced", b"new"), ("deep/fresh", b"fresh")):
            box.write(f"{folder}/{name}", content)
        with mounted(after_a_power_cut(image)) as after:
            assert [(after / name).read_bytes() for name in ("replaced", "deep/fresh")] == [b"new", b"fresh"]
