import pytest

from traforetto.worker.exec.spool import Spool, segments_in

pytestmark = pytest.mark.quick


def test_frames_past_the_recorded_last_one_are_never_read(tmp_path):
    """A full disk leaves them, and a new worker sees the whole file."""
    written = Spool(tmp_path, "exec", 1 << 20)
    written.append("stdout", b"abcd", frame_bytes=1)
    written.close()
    reopened = Spool(tmp_path, "exec", 1 << 20, stored=segments_in(tmp_path)["exec"], last=2)
    assert reopened.read(0, 1000, 1000) == [(1, "stdout", b"a"), (2, "stdout", b"b")]
