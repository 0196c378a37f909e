"""A supervising shell's two scripts on this machine's shells, at moments that a kill of the worker rarely hits."""

import os
import signal
import subprocess
from contextlib import contextmanager

import pytest

from tests.harness.tools import need
from tests.harness.waiting import eventually
from traforetto.worker.exec.commands.shell_supervisor import _FOLLOW, _SUPERVISE
from traforetto.worker.exec.scripts import PRELUDE

pytestmark = pytest.mark.quick


NAME = "0" * 16


@pytest.fixture(
    params=[("dash", "dash"), ("bash", "bash"), ("busybox", "busybox-static")], ids=lambda p: p[0]
)
def program(request):
    return need(*request.param)


@contextmanager
def speaking(program, script):
    """Gives the shell, and the first word that it says."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(["sh", "-s"], 0, program, start_new_session=True, **pipes) as shell:
        try:
            shell.stdin.write(f"{{ {PRELUDE}\n{script}\n}}\n".encode())
            said = b""
            while said.count(b"\0") < 2 and (byte := shell.stdout.read(1)):
                said += byte
            yield shell, said.decode().strip("\0").split()[1]
        finally:
            if shell.returncode is None:
                os.killpg(shell.pid, signal.SIGKILL)


@pytest.fixture
def supervisor(program, tmp_path):
    with speaking(program, f"{_SUPERVISE}\ntf_open {NAME} /bin/sh 65536 {tmp_path}") as (shell, word):
        assert word == "ok"
        yield shell


def ask(program, tmp_path):
    with speaking(program, f"directory={tmp_path}/.traforetto-{NAME} name=exec out=0 err=0\n{_FOLLOW}") as (
        _,
        word,
    ):
        return word


def test_every_worker_that_asks_hears_that_a_command_never_began_and_it_never_does(
    program, supervisor, tmp_path
):
    assert [ask(program, tmp_path) for _ in range(2)] == ["unstarted", "unstarted"]
    supervisor.stdin.write(f"tf_run exec 'touch {tmp_path}/ran' '' ''\n".encode())
    assert supervisor.wait(60) == -signal.SIGKILL  # the shell ends itself
    assert not (tmp_path / "ran").exists()


def test_a_command_that_began_is_followed(program, supervisor, tmp_path):
    supervisor.stdin.write(f"tf_run exec 'touch {tmp_path}/ran' '' ''\n".encode())
    eventually((tmp_path / "ran").exists)
    assert [ask(program, tmp_path) for _ in range(2)] == ["ok", "ok"]
