import hashlib
import io
import os
from pathlib import Path

import httpx
import pytest
from e2b import FileNotFoundException, FilesystemEventType, FileType, InvalidArgumentException, Sandbox

from tests.harness.waiting import eventually

DATA = os.urandom(700_000)


@pytest.mark.parametrize(
    "options", [{}, {"gzip": True}, {"use_octet_stream": True}, {"user": "root"}], ids=str
)
@pytest.mark.parametrize("content", [b"", b"small", DATA], ids=len)
def test_a_file_is_written_and_read(sandbox, options, content):
    written = sandbox.files.write('new/é "x" &.bin', io.BytesIO(content) if options else content, **options)
    home = "/root" if "user" in options else "/home/user"
    assert (written.name, written.path) == ('é "x" &.bin', f'{home}/new/é "x" &.bin')
    assert sandbox.files.read(written.path, format="bytes") == content
    assert b"".join(sandbox.files.read(written.path, format="stream", gzip=True)) == content


def test_several_files_metadata_and_places_that_only_root_may_write(sandbox):
    files = sandbox.files
    entries = [
        {"path": 'two/"é"', "data": "1"},
        {"path": "/root/b", "data": DATA},
        {"path": "/root/c", "data": "3"},
    ]
    assert [one.path for one in files.write_files(entries)] == ['/home/user/two/"é"', "/root/b", "/root/c"]
    assert (files.read("/root/c"), files.get_info("/root/b").owner) == ("3", "user")
    assert files.write("tagged", "x", metadata={"Kind": "note"}).metadata == {"kind": "note"}
    assert files.get_info("tagged").metadata == {"kind": "note"}
    assert files.rename("tagged", "moved/here").metadata == {"kind": "note"}


def test_folders_and_links(sandbox):
    files = sandbox.files
    assert files.make_dir("tree/a/b") and not files.make_dir("tree/a")
    files.write("tree/file", "abc")
    sandbox.commands.run("ln -s a tree/link")
    assert [one.name for one in files.list("tree")] == ["a", "file", "link"]
    _, inner, file, link = files.list("~/tree", depth=2)
    assert (inner.path, inner.type) == ("/home/user/tree/a/b", FileType.DIR)
    assert (file.size, file.mode, file.permissions, file.owner, file.group) == (
        3,
        0o644,
        "-rw-r--r--",
        "user",
        "user",
    )
    assert (link.type, link.symlink_target) == (FileType.SYMLINK, "/home/user/tree/a")
    for call in (
        files.read,
        files.get_info,
        files.list,
        files.watch_dir,
        lambda path: files.rename(path, "x"),
    ):
        with pytest.raises(FileNotFoundException):
            call("absent")
    for call, path in [(files.read, "tree"), (files.list, "tree/file"), (files.watch_dir, "tree/file")]:
        with pytest.raises(InvalidArgumentException):
            call(path)
    assert files.exists("tree")
    files.remove("tree")
    files.remove("tree")
    assert not files.exists("tree")


def test_a_watcher_loses_nothing_when_the_hub_is_killed(sandbox, gateway):
    sandbox.files.make_dir("watched/in")
    watcher, seen = sandbox.files.watch_dir("watched", recursive=True, include_entry=True), []

    def has_seen(name):
        seen.extend(watcher.get_new_events())
        return any((event.name, event.type) == (name, FilesystemEventType.WRITE) for event in seen)

    sandbox.commands.run("echo >watched/in/first")
    eventually(lambda: has_seen("in/first"))
    gateway.restart()
    sandbox.files.write("watched/second", "x")
    eventually(lambda: has_seen("second"))
    assert [event.name for event in seen] == ["in/first", "in/first", "second", "second"]
    assert seen[0].entry.path == "/home/user/watched/in/first" and sandbox.commands.list() == []
    watcher.stop()


def test_a_signed_url_opens_one_path_of_one_sandbox_until_it_expires(sandbox):
    with Sandbox.create() as other, httpx.Client(trust_env=False) as http:
        other.files.write("signed", "other")
        assert http.post(sandbox.upload_url("signed"), files={"file": ("any", b"mine")}).status_code == 200
        url = sandbox.download_url("signed", use_signature_expiration=600)
        assert (http.get(url).text, http.get(other.download_url("signed")).text) == ("mine", "other")
        expired = sandbox.download_url("signed", use_signature_expiration=-10)
        for refused in (expired, url.replace("path=signed", "path=.profile"), url.partition("&")[0]):
            assert http.get(refused).status_code == 401
        assert http.post(url, content=b"x").status_code == 401


def test_a_large_file_does_not_grow_the_hub(sandbox, gateway):
    def peak():
        status = Path(f"/proc/{gateway.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024

    before, size, received = peak(), 256 << 20, hashlib.sha256()
    sandbox.files.write("large", (bytes(1 << 20) for _ in range(size >> 20)), gzip=True)
    for chunk in sandbox.files.read("large", format="stream"):
        received.update(chunk)
    assert sandbox.commands.run("sha256sum large; rm large").stdout.split()[0] == received.hexdigest()
    assert peak() - before < size // 4
