"""Folders with links, modes and files that change, by GNU's tools and by busybox's."""

import os
import stat
import tarfile

import pytest

from tests.harness.cluster import Cluster
from tests.harness.sdk import client_of
from tests.harness.tools import need
from tests.worker.drivers.container.image_building import build, entry, write_archive
from traforetto import Sandbox, errors


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    need("skopeo", "skopeo")
    archives = tmp_path_factory.mktemp("archives")
    write_archive(archives / "busybox.tar", build(entry("etc", kind=tarfile.DIRTYPE, mode=0o755)))
    with Cluster(tmp_path_factory.mktemp("folders")) as cluster:
        cluster.add_worker(container_archive_dir=archives)
        yield cluster


@pytest.fixture(params=["host", "archive:busybox.tar"])
def box(fleet, request):
    with Sandbox.create(request.param, client=client_of(fleet)) as sandbox:
        yield sandbox


def sh(box, command):
    return box.run(command, check=True).stdout.split()


def modes_in(folder):
    return {
        str(path.relative_to(folder)): stat.filemode(path.lstat().st_mode)
        for path in [folder, *folder.rglob("*")]
    }


@pytest.mark.parametrize("name", ["link/", "link//", "link"])
def test_removing_a_link_spares_what_it_points_to(box, name):
    sh(box, "mkdir real; touch real/file; ln -s real link")
    box.files.remove(name, recursive=True)
    assert sh(box, "ls; ls real") == ["real", "file"]


def test_read_only_folders_can_be_removed(box):
    sh(box, "mkdir -p kept a/b/c; touch a/b/c/file; ln -s ../kept a/link; chmod 500 kept a/b/c; chmod 0 a/b")
    box.files.remove("a", recursive=True)
    assert sh(box, "ls; stat -c %a kept") == ["kept", "500"]


def test_an_upload_merges_through_links_and_leaves_the_mode_of_what_was_there(box, tmp_path):
    names = ["near", "far"] + ["bin"] * (box.info.image != "host")  # the host's /bin is root's
    if "bin" in names:
        sh(box, "cp -a /bin /programs; rm -r /bin; /programs/busybox ln -s programs /bin")
    for name in names:
        (tmp_path / name).mkdir(0o700)
        (tmp_path / name / "tool").write_text("#!/bin/sh\necho ran\n")
        (tmp_path / name / "tool").chmod(0o755)
    tmp_path.chmod(0o700)
    before = sh(
        box,
        "mkdir ~/a ~/b; ln -s ${HOME#/}/a /near; ln -s ~/b /far; stat -c %a / ~/a ~/b; readlink /bin || :",
    )
    box.files.upload(tmp_path, "/")
    assert sh(box, "stat -c %a / ~/a ~/b; readlink /bin || :") == before
    assert sh(box, "a/tool; b/tool; /bin/tool || :") == ["ran"] * len(names)


def test_every_mode_goes_there_and_back_and_a_second_copy_replaces_the_first(box, tmp_path):
    source = tmp_path / "source"
    for name in ("read-only/deep", "group", "empty"):
        (source / name).mkdir(parents=True)
    (source / "read-only/deep/file").write_text("text")
    (source / "read-only/link").symlink_to("/etc/hostname")
    modes = {
        "read-only/deep/file": 0o444,
        "read-only/deep": 0o500,
        "read-only": 0o555,
        "group": 0o770,
        "empty": 0o711,
    }
    for name, mode in (modes | {".": 0o700}).items():
        (source / name).chmod(mode)
    for _ in range(2):
        box.files.upload(source, "copy")
        box.files.download("copy", tmp_path / "back")
        assert modes_in(tmp_path / "back") == modes_in(source)
    assert os.readlink(tmp_path / "back/read-only/link") == "/etc/hostname"


def test_a_folder_arrives_while_its_log_grows_and_its_files_come_and_go(box, tmp_path):
    sh(box, "mkdir work; seq 2000000 > work/log; echo still > work/zz")
    busy = box.exec("cd work; while :; do echo more >> log; touch $(seq 50); rm $(seq 50); done")
    for attempt in range(3):
        box.files.download("work", tmp_path / str(attempt))
        assert (tmp_path / f"{attempt}/zz").read_text() == "still\n"
        assert (tmp_path / f"{attempt}/log").read_text().split()[1_999_999] == "2000000"
    busy.kill()


def test_a_file_that_cannot_be_read_still_fails_the_copy(box, tmp_path):
    sh(box, "mkdir work; touch work/closed; chmod 0 work/closed")
    user = (
        "1000" if sh(box, "id -u; cat /proc/self/uid_map")[::3] == ["0", "65536"] else None
    )  # root reads all
    with pytest.raises(errors.FileError, match="closed"):
        box.files.download("work", tmp_path, user=user)


def test_an_upload_fails_if_its_folders_cannot_be_given_their_modes(fleet, tmp_path):
    (tmp_path / "folder").mkdir(mode=0o555)
    with Sandbox.create(client=client_of(fleet)) as box:
        box.run("rm $(command -v chmod)", user="root", check=True)
        with pytest.raises(errors.FileError, match="chmod"):
            box.files.upload(tmp_path, "copy")
