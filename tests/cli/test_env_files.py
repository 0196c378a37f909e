import pytest

from traforetto.cli.env_files import read_env_file
from traforetto.common.api.errors import StartupError

pytestmark = pytest.mark.quick


TEXT = """# a comment
PLAIN=café $HOME a=b
export QUOTED = "two
lines"  # a remark

WINDOWS='C:\\new'
EMPTY=
INHERITED
NOT_SET_HERE
"""
VALUES = {
    "PLAIN": "café $HOME a=b",
    "QUOTED": "two\nlines",
    "WINDOWS": "C:\\new",
    "EMPTY": "",
    "INHERITED": "yes",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_an_env_file_reads_the_same_however_it_was_saved(tmp_path, monkeypatch, encoding, line_end):
    monkeypatch.setenv("INHERITED", "yes")
    (tmp_path / "env").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_env_file(tmp_path / "env") == VALUES


@pytest.mark.parametrize("line", [b"KEY='hunter2", b"KEY: hunter2", b"my-key=hunter2", b"KEY=hunter2\xe9"])
def test_a_bad_line_is_named_and_not_shown(tmp_path, line):
    (tmp_path / "env").write_bytes(b"A=b\n\n" + line + b"\n")
    with pytest.raises(StartupError, match="line 3") as caught:
        read_env_file(tmp_path / "env")
    assert "hunter2" not in str(caught.value)
