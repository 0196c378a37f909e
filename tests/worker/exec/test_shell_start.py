"""A shell's programs, run here with a supervisor that is slow to get its first turn."""

import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from traforetto.worker.agent import interpreters

pytestmark = pytest.mark.quick


def sh(script, *words):
    """Into a file, as the supervisor would keep a pipe open."""
    with tempfile.TemporaryFile("w+") as output:
        subprocess.run(
            ["/bin/sh", "-c", script, "sh", *words], stdout=output, start_new_session=True, timeout=30
        )
        output.seek(0)
        return output.read().strip()


def test_a_command_sent_as_soon_as_the_shell_is_open_is_not_lost():
    script = interpreters.text_of("detach.sh") + interpreters.text_of("shell.sh")
    slowed = script.replace("supervise() {", "supervise() { sleep 1")
    assert slowed != script
    folder = sh('/bin/sh -c "$@"; exit', slowed, "sh", os.urandom(8).hex())
    try:
        assert (
            sh(f"directory={folder} piped= text='echo first'\n{interpreters.text_of('shell_call.sh')}")
            == "first"
        )
    finally:
        Path(folder, "quit").write_text("\n")
