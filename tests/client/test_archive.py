"""Archives that a guest's own `tar` would never write, but one that it replaced could."""

import io
import stat
import tarfile

import pytest

from traforetto import errors
from traforetto.client.archive import unpack

pytestmark = pytest.mark.quick


def entry(name, kind=tarfile.REGTYPE, link="", mode=0o644, data=b""):
    info = tarfile.TarInfo(name)
    info.type, info.linkname, info.mode, info.size = kind, str(link), mode, len(data)
    return info.tobuf(tarfile.GNU_FORMAT) + data + bytes(-len(data) % 512)


def unpacked(target, *entries, max_bytes=10_000):
    unpack(io.BytesIO(b"".join(entries) + bytes(1024)), target, max_bytes)


@pytest.fixture
def outside(tmp_path):
    (folder := tmp_path / "outside").mkdir(0o700)
    (folder / "file").write_text("mine")
    yield folder
    assert [(path.name, path.read_text(), path.stat().st_nlink) for path in folder.iterdir()] == [
        ("file", "mine", 1)
    ]
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


@pytest.mark.parametrize(
    "entries",
    [
        lambda out: [entry("../outside/file")],
        lambda out: [entry(f"{out}/file")],
        lambda out: [entry("door", tarfile.SYMTYPE, out), entry("door/file")],
        lambda out: [entry("hard", tarfile.LNKTYPE, out / "file")],
        lambda out: [entry("door", tarfile.SYMTYPE, out), entry("hard", tarfile.LNKTYPE, "door/file")],
        lambda out: [entry("a"), entry("a", tarfile.SYMTYPE, out / "file"), entry("b", tarfile.LNKTYPE, "a")],
        lambda out: [entry("d", tarfile.DIRTYPE, mode=0o777), entry("d", tarfile.SYMTYPE, out)],
        lambda out: [b"no archive" * 100],
        lambda out: [entry("name", tarfile.GNUTYPE_LONGNAME, data=b"a" * (2 << 20)), entry("a")],
    ],
)
def test_an_entry_that_reaches_outside_or_makes_no_sense_is_refused(tmp_path, outside, entries):
    with pytest.raises(OSError):
        unpacked(tmp_path / "copy", *entries(outside))


def test_a_file_replaces_a_link_and_gains_no_special_rights(tmp_path, outside):
    link = entry("a", tarfile.SYMTYPE, outside / "file")
    unpacked(tmp_path / "copy", link, entry("a", mode=0o6755, data=b"x"), entry("pipe", tarfile.FIFOTYPE))
    assert [(path.name, stat.filemode(path.lstat().st_mode)) for path in (tmp_path / "copy").iterdir()] == [
        ("a", "-rwxr-xr-x")
    ]


def test_a_hard_link_inside_the_copy_is_kept(tmp_path):
    unpacked(tmp_path, entry("./a", data=b"x"), entry("./b", tarfile.LNKTYPE, "./a"))
    assert (tmp_path / "b").samefile(tmp_path / "a")


def test_the_unpacked_size_is_bounded(tmp_path):
    with pytest.raises(errors.LimitError):
        unpacked(tmp_path, entry("a", data=b"x" * 60), entry("b", data=b"x" * 60), max_bytes=100)
