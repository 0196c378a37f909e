import io
import os
import stat

import pytest

from tests.harness.sdk import client_of
from traforetto import AsyncSandbox, Sandbox, errors

ODD_NAME = "-a b'\"$(x)&=?#%41\n€"


def snapshot(folder):
    found = {}
    for path in folder.rglob("*"):
        content = os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()
        found[str(path.relative_to(folder))] = (stat.filemode(path.lstat().st_mode), content)
    return found


@pytest.fixture
def tree(tmp_path):
    root = tmp_path / "tree"
    (root / "deep" / ("long" * 40)).mkdir(parents=True)
    (root / "deep" / "big").write_bytes(os.urandom(1_500_001))
    (root / "empty").touch(0o600)
    (root / ODD_NAME).write_text("odd")
    (root / os.fsdecode(b"caf\xe9")).write_text("not UTF-8")
    (root / "run.sh").write_text("#!/bin/sh\necho ran\n")
    (root / "run.sh").chmod(0o750)
    (root / "link").symlink_to("deep/big")
    (root / "dangling").symlink_to("/no/such/place")
    return root


def test_text_and_bytes_come_back_as_written(sandbox):
    assert sandbox.files.write(f"new/{ODD_NAME}", "é\r\n").size == 4
    assert sandbox.files.read(f"new/{ODD_NAME}") == "é\r\n"
    assert [entry.name for entry in sandbox.files.list("new")] == [ODD_NAME]
    sandbox.files.remove("new", recursive=True)
    assert sandbox.run("test -e new").exit_code == 1


@pytest.mark.parametrize("source", [lambda: io.BytesIO(b"ab"), lambda: iter([b"a", b"", b"b"])])
def test_an_open_file_or_an_iterable_is_streamed(sandbox, source):
    sandbox.files.write("streamed", source(), mode=0o640)
    assert b"".join(sandbox.files.stream("streamed")) == b"ab"
    assert sandbox.run("stat -c %a streamed").stdout == "640\n"


def test_a_source_that_fails_leaves_the_old_file(sandbox):
    def broken():
        yield b"new"
        raise ZeroDivisionError

    sandbox.files.write("kept", "old")
    with pytest.raises(ZeroDivisionError):
        sandbox.files.write("kept", broken())
    assert sandbox.files.read("kept") == "old"


def test_file_errors_are_also_pythons_own(sandbox):
    sandbox.files.write("locked", "x", mode=0)
    for path, kind in [
        ("absent", FileNotFoundError),
        ("/etc", IsADirectoryError),
        ("locked", PermissionError),
    ]:
        with pytest.raises(kind, match=path) as caught:
            sandbox.files.read(path)
        assert isinstance(caught.value, errors.FileError) and caught.value.request_id


def test_a_folder_goes_there_and_back_with_its_modes_and_links(sandbox, tree, tmp_path):
    heard = []
    sandbox.files.upload(tree, "~/a copy", progress=lambda done, total: heard.append((done, total)))
    assert heard[-1][0] == heard[-1][1] > 1_500_000
    assert sandbox.run(["a copy/run.sh"]).stdout == "ran\n"
    for _ in ("new", "over the first"):
        sandbox.files.download("a copy", tmp_path / "back")
        assert snapshot(tmp_path / "back") == snapshot(tree)


async def test_the_async_client_copies_files_and_folders(sandbox, client, tree, tmp_path):
    files = (await AsyncSandbox.connect(sandbox.id, client=client)).files
    await files.upload(tree, "async")
    await files.download("async", tmp_path / "back")
    assert snapshot(tmp_path / "back") == snapshot(tree)
    await files.upload(tree / "run.sh", "one/file")
    await files.download("one/file", tmp_path / "one" / "run.sh")
    assert snapshot(tmp_path / "one") == {"run.sh": snapshot(tree)["run.sh"]}


def test_a_folder_that_cannot_be_unpacked_says_why(sandbox, tree):
    sandbox.files.write("plain", "x")
    with pytest.raises(errors.FileError, match="Not a directory"):
        sandbox.files.upload(tree, "plain/below")


def test_a_download_past_its_limit_leaves_the_local_file_alone(sandbox, tmp_path):
    sandbox.run("mkdir -p large; head -c 900000 /dev/zero > large/file", check=True)
    (tmp_path / "file").write_text("mine")
    for path, local in [("large/file", tmp_path / "file"), ("large", tmp_path)]:
        with pytest.raises(errors.LimitError, match="max_bytes"):
            sandbox.files.download(path, local, max_bytes=500_000)
        assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("file", "mine")]


def test_a_link_from_one_download_does_not_redirect_the_next(sandbox, tmp_path):
    (outside := tmp_path / "outside").mkdir()
    sandbox.run(f"mkdir trap; ln -s {outside} trap/door", check=True)
    sandbox.files.download("trap", tmp_path / "copy")
    sandbox.run("rm trap/door; mkdir trap/door; echo x > trap/door/file", check=True)
    sandbox.files.download("trap", tmp_path / "copy")
    assert (list(outside.iterdir()), (tmp_path / "copy/door/file").read_text()) == ([], "x\n")


def test_a_folder_upload_that_meets_a_429_is_sent_again(make_cluster, tmp_path):
    cluster = make_cluster()
    worker = cluster.add_worker(requests_per_second=0.5)  # which leaves a burst of one
    cluster.wait_until_settled()
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/note").write_text("whole")
    box = Sandbox.create(client=client_of(cluster))
    box.files.upload(tmp_path / "folder", "copy")
    assert box.files.read("copy/note") == "whole"
    stdin = [line["status"] for line in worker.logs("request") if line["route"].endswith("/stdin")]
    assert stdin[0] == 429 and stdin[-1] == 204


def test_a_watch_tells_each_kind_of_change_and_ends_with_its_folder(sandbox):
    sandbox.run("mkdir -p watched/old", check=True)
    with sandbox.files.watch("watched") as flat, sandbox.files.watch("watched", recursive=True) as deep:
        assert {flat.id, deep.id} <= {one.exec_id for one in sandbox.execs()}
        sandbox.run(
            "cd watched; echo >'a\né'; chmod 600 a*; mv a* b; rm b; mkdir -p new/in; : >new/in/c", check=True
        )
        wanted = [
            ("create", "a\né"),
            ("write", "a\né"),
            ("chmod", "a\né"),
            ("rename", "a\né"),
            ("create", "b"),
        ]
        assert any(event.name == "new/in/c" for event in deep.events())
        sandbox.run("rm -r watched", check=True)
        seen = [(event.type, event.name) for event in flat.events()]
    assert seen[:7] == [*wanted, ("remove", "b"), ("create", "new")]
    assert sorted(seen[7:]) == [("remove", "new"), ("remove", "old")]
    with pytest.raises(FileNotFoundError):
        sandbox.files.watch("watched")
