import os
import subprocess
import sys
import tarfile

from tests.harness.tools import need_root
from traforetto.worker.drivers.container.programs.layer_tar import sparse_header

MIB = 1024 * 1024


def test_holes_take_no_room_in_a_tar_file_or_after_it(tmp_path):
    need_root("to keep owners")
    (root := tmp_path / "root").mkdir()
    name = "n\xe4me-" + "x" * 150
    with open(root / name, "wb") as file:
        for position in (MIB, 100 * MIB):
            os.pwrite(file.fileno(), os.urandom(5000), position)
        file.truncate(200 * MIB)
    (root / "zz-after").write_text("after")
    program = [sys.executable, "-m", "traforetto.worker.drivers.container.programs.layer_tar"]
    subprocess.run([*program, "pack", tar := tmp_path / "layer.tar", root, "own", "", "0"], check=True)
    subprocess.run([*program, "unpack", tar, tmp_path / "ours", "own", "", "1"], check=True)
    (tmp_path / "gnu").mkdir()
    subprocess.run(["tar", "-xf", tar, "-C", tmp_path / "gnu"], check=True)
    assert tar.stat().st_size < MIB
    for copy in (tmp_path / "ours", tmp_path / "gnu"):
        subprocess.run(["diff", "-r", root, copy], check=True)
        assert (copy / name).stat().st_blocks * 512 < MIB


def test_a_sparse_file_with_more_data_than_a_plain_header_can_count(tmp_path):
    ranges = [(MIB, 9 * 1024 * MIB)]
    with open(tmp_path / "layer.tar", "wb") as file:
        file.write(sparse_header(tarfile.TarInfo("large"), 20 * 1024 * MIB, ranges))
        file.seek(ranges[0][1], os.SEEK_CUR)
        file.write(tarfile.TarInfo("next").tobuf() + bytes(1024))
    with tarfile.open(tmp_path / "layer.tar") as archive:
        large, following = archive.getmembers()
    assert (large.name, large.size, large.sparse[0], following.name) == (
        "large",
        20 * 1024 * MIB,
        ranges[0],
        "next",
    )
