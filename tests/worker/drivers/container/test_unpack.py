import os
import tarfile

import pytest

from tests.harness.tools import need_root
from tests.worker.drivers.container.image_building import entry, link, tar_of
from traforetto.worker.drivers.container.ids import Owners
from traforetto.worker.drivers.container.programs.unpack import RootFileSystem

pytestmark = pytest.mark.quick


@pytest.fixture
def outside(tmp_path):
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside/file").write_text("untouched")
    yield tmp_path / "outside"
    assert os.listdir(tmp_path / "outside") == ["file"]
    assert (tmp_path / "outside/file").read_text() == "untouched"
    assert (tmp_path / "outside/file").stat().st_nlink == 1


@pytest.fixture
def unpack(tmp_path):
    def apply(*layers, scheme="single"):
        root = RootFileSystem(str(tmp_path / "root"), Owners(scheme), max_bytes=1 << 20, max_entries=100)
        for entries in layers:
            (tmp_path / "layer").write_bytes(tar_of(*entries))
            root.apply(str(tmp_path / "layer"))
        return tmp_path / "root"

    return apply


def test_whiteouts_hide_earlier_layers_only(unpack):
    first = [entry("a/gone"), entry("a/kept"), entry("b/old/deep"), entry("c/d"), entry("e")]
    second = [entry("a/.wh.gone"), entry("b/new"), entry("b/.wh..wh..opq"), entry("c"), entry("a/.wh...")]
    root = unpack(first, [*second, entry("e", kind=tarfile.DIRTYPE), entry("e/f")])
    files = {str(path.relative_to(root)) for path in root.rglob("*") if path.is_file()}
    assert files == {"a/kept", "b/new", "c", "e/f"}


def test_links_are_followed_as_if_the_image_were_the_root(unpack, outside):
    links = [link("absolute", outside), link("relative", "../outside"), link("file", outside / "file")]
    links.append(link("opaque", outside))
    whiteouts = [entry("absolute/.wh.file"), entry("relative/.wh.file"), entry("opaque/.wh..wh..opq")]
    writes = [entry("absolute/a", b"1"), entry("relative/b", b"2"), entry("file", b"3"), entry("/c", b"4")]
    root = unpack(links, whiteouts, writes)
    inside = [f"{str(outside)[1:]}/a", "outside/b", "file", "c"]
    assert [(root / name).read_text() for name in inside] == list("1234")


def test_a_hard_link_shares_a_file_and_devices_and_setuid_are_dropped(unpack):
    nodes = [entry("disk", kind=tarfile.BLKTYPE), entry("zero", kind=tarfile.CHRTYPE)]
    root = unpack([entry("su", b"x", mode=0o6755), entry("also", kind=tarfile.LNKTYPE, to="su"), *nodes])
    assert sorted(os.listdir(root)) == ["also", "su"]
    assert (root / "also").samefile(root / "su")
    assert (root / "su").stat().st_mode & 0o7777 == 0o755


@pytest.mark.parametrize(
    ("entries", "complaint"),
    [
        ([entry("../outside/new")], "leads out"),
        ([entry("hard", kind=tarfile.LNKTYPE, to="../outside/file")], "hard link"),
        ([link("up", "../outside"), entry("hard", kind=tarfile.LNKTYPE, to="up/file")], "hard link"),
        ([link("a", "b"), link("b", "a"), entry("a/c")], "loop"),
        ([entry("/".join(["d" * 200] * 11) + "/f")], "too long"),
        ([entry("big", bytes((1 << 20) + 1))], "over 1 MiB"),
        ([entry(f"f{number}") for number in range(101)], "over 100 entries"),
    ],
)
def test_a_bad_layer_is_refused_with_its_fault(unpack, outside, entries, complaint):
    with pytest.raises(ValueError, match=complaint):
        unpack(entries)


@pytest.mark.parametrize(
    "second",
    [
        [entry("cur", kind=tarfile.DIRTYPE), entry("cur/.wh..wh..opq")],
        [entry("cur/.wh..wh..opq")],
        [entry("cur/.wh.keep"), entry("cur", kind=tarfile.DIRTYPE)],
    ],
)
def test_a_folder_that_replaces_a_link_hides_nothing_of_its_target(unpack, second):
    root = unpack([entry("data/keep"), link("cur", "data")], [*second, entry("cur/new")])
    assert (os.listdir(root / "data"), os.listdir(root / "cur")) == (["keep"], ["new"])


def test_a_root_worker_keeps_true_owners_and_modes_but_no_device(unpack):
    need_root("to give files away")
    entries = [
        entry("passwd", mode=0o6751),
        entry("far"),
        link("link", "far"),
        entry("disk", kind=tarfile.BLKTYPE),
    ]
    for (member, _), owner in zip(entries, (5, 70_000, 6, 0), strict=True):
        member.uid, member.gid = owner, owner + 1
    root = unpack(entries, scheme="own")
    found = {path.name: (path.lstat().st_uid, path.lstat().st_gid) for path in root.iterdir()}
    assert found == {"passwd": (5, 6), "far": (65534, 65534), "link": (6, 7)}
    assert (root / "passwd").stat().st_mode & 0o7777 == 0o6751
