"""Files. The inheriting class supplies a `guest` fixture, which may be shared between tests."""

import hashlib
import random
import socket
from urllib.parse import urlsplit

import pytest

from tests.contract.execs import unique
from tests.harness.api import error_of
from tests.harness.waiting import eventually


def listing(guest, path):
    return {
        entry["name"]: entry for entry in guest.ok("GET", "/files/list", params={"path": path})["entries"]
    }


class FileContract:
    def test_bytes_come_back_as_they_went_and_parents_are_made(self, guest):
        path, content = f"{unique()}/deep/file.bin", random.Random(1).randbytes(5 * 2**20)
        assert guest.write(path, content) == {
            "path": f"{guest.sh('pwd')}/{path}",
            "size": len(content),
            "sha256": hashlib.sha256(content).hexdigest(),
        }
        assert guest.read(path) == guest.read(f"~/{path}") == content

    def test_an_empty_file_and_a_streamed_one(self, guest):
        name = unique()
        guest.write(name, b"")
        assert guest.read(name) == b""
        guest.api.ok("PUT", f"{guest.created['url']}/files?path={name}", content=iter([b"a", b"b"]))
        assert guest.read(name) == b"ab"

    def test_a_script_uploaded_with_a_mode_runs_and_keeps_it_when_replaced(self, guest):
        name = unique()
        guest.write(name, b"#!/bin/sh\necho one\n", mode="755")
        assert guest.sh([f"./{name}"]) == "one"
        guest.write(name, b"#!/bin/sh\necho two\n")
        assert guest.sh([f"./{name}"]) == "two"

    def test_any_name_is_only_a_name(self, guest):
        folder = unique()
        names = [
            "-rf",
            "a b",
            "$(touch x)",
            "q'\"`",
            "line\nbreak\n",
            "é€",
            "*",
            "%41",
            "back\\slash",
            ".dot",
        ]
        for name in names:
            guest.write(f"{folder}/{name}", name.encode())
        assert {name: entry["size"] for name, entry in listing(guest, folder).items()} == {
            name: len(name.encode()) for name in names
        }
        for name in names:
            assert guest.read(f"{folder}/{name}") == name.encode()
            guest.ok("DELETE", "/files", params={"path": f"{folder}/{name}"})
        assert listing(guest, folder) == {}

    def test_a_listing_tells_types_modes_and_times(self, guest):
        folder = unique()
        guest.sh(f"mkdir -p {folder}/d; cd {folder}; echo hi > f; chmod 640 f; ln -s f l; mkfifo p")
        guest.sh(f"TZ=UTC touch -t 202001020304.05 {folder}/f")
        entries = listing(guest, folder)
        kinds = {name: entry["type"] for name, entry in entries.items()}
        assert kinds == {"d": "directory", "f": "file", "l": "symlink", "p": "other"}
        assert entries["f"] | {"type": ""} == {
            "name": "f", "type": "", "size": 3, "mode": "640", "modified_at": "2020-01-02T03:04:05Z",
            "owner": guest.sh("id -un"), "group": guest.sh("id -gn"),
        }  # fmt: skip

    def test_an_upload_goes_through_a_link(self, guest):
        name = unique()
        guest.sh(f"echo old > {name}; ln -s {name} {name}.link")
        guest.write(f"{name}.link", b"new")
        assert guest.sh(f"test -L {name}.link && cat {name}") == "new"

    def test_refusals_name_their_cause(self, guest):
        name = unique()
        guest.sh(f"mkdir {name}; cd {name}; touch file; mkfifo pipe")
        for method, route, path, expected in [
            ("GET", "/files", "nothing", (404, "file_not_found")),
            ("GET", "/files", ".", (400, "is_a_directory")),
            ("GET", "/files", "pipe", (400, "not_a_regular_file")),
            ("GET", "/files/list", "nothing", (404, "file_not_found")),
            ("GET", "/files/list", "file", (400, "not_a_directory")),
            ("PUT", "/files", ".", (400, "is_a_directory")),
            ("PUT", "/files", "file/below", (400, "not_a_directory")),
            ("PUT", "/files", "x" * 300, (400, "file_error")),
            ("DELETE", "/files", "nothing", (404, "file_not_found")),
            ("DELETE", "/files", "", (409, "directory_not_empty")),
        ]:
            assert error_of(guest(method, route, params={"path": f"{name}/{path}"})) == expected, (
                method,
                path,
            )
        assert set(listing(guest, name)) == {"file", "pipe"}
        guest.ok("DELETE", "/files", params={"path": name, "recursive": "true"})
        assert guest.run(f"test -e {name}").code == 1

    @pytest.mark.parametrize(
        "framing", ["Content-Length: 1000\r\n\r\npartial", "Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n"]
    )
    def test_a_broken_upload_leaves_the_old_file_and_nothing_else(self, guest, framing):
        folder = unique()
        guest.write(f"{folder}/file", b"old")
        url = urlsplit(guest.created["url"])
        headers = "".join(f"{name}: {value}\r\n" for name, value in guest.api.headers().items())
        with socket.create_connection((url.hostname, url.port)) as raw:
            head = f"PUT {url.path}/files?path={folder}/file HTTP/1.1\r\nHost: {url.netloc}\r\n{headers}"
            raw.sendall((head + framing).encode())
            eventually(lambda: len(listing(guest, folder)) == 2)
        eventually(lambda: list(listing(guest, folder)) == ["file"])
        assert guest.read(f"{folder}/file") == b"old"

    def test_folders_are_made_moved_shown_and_listed_to_a_depth(self, guest):
        top, odd = unique(), "-a b\n'c"

        def ask(method, route, path, **query):
            return guest(method, f"/files/{route}", params={"path": f"{top}/{path}", **query})

        made = ask("POST", "mkdir", f"{odd}/deep/", mode="700").json()
        assert (made["name"], made["type"], made["mode"]) == ("deep", "directory", "700")
        assert made["path"] == f"{guest.sh('pwd')}/{top}/{odd}/deep" and made["owner"] == guest.sh("id -un")
        assert error_of(ask("POST", "mkdir", odd)) == (409, "file_exists")
        guest.write(f"{top}/file", b"abc")
        assert error_of(ask("POST", "mkdir", "file/in")) == (400, "not_a_directory")
        assert error_of(ask("POST", "move", "file", to=f"{top}/{odd}")) == (409, "file_exists")
        assert ask("POST", "move", "file", to=f"{top}/new/name").json()["size"] == 3
        assert error_of(ask("POST", "move", "file", to="x")) == error_of(ask("GET", "stat", "file"))
        guest.sh(f"cd {top}; ln -s new link; ln -s absent broken")
        links = [ask("GET", "stat", name).json() for name in ("link/", "broken")]
        assert [(one["type"], one["link_target"], one["target_type"]) for one in links] == [
            ("symlink", "new", "directory"),
            ("symlink", "absent", None),
        ]
        names = [entry["name"] for entry in ask("GET", "list", "", depth=2).json()["entries"]]
        assert names == [odd, f"{odd}/deep", "broken", "link", "new", "new/name"]
        assert guest.ok("GET", "/files/stat?path=/")["path"] == "/"
