"""The CLI on a pseudo-terminal."""

import fcntl
import os
import pty
import select
import termios
from contextlib import contextmanager

import pytest

from tests.harness.sdk import Cli, client_of, variables_for
from tests.harness.waiting import eventually
from traforetto import Sandbox


class Terminal:
    def __init__(self):
        self.outer, self.inner = pty.openpty()
        self.screen = b""
        termios.tcsetwinsize(self.outer, (30, 100))

    def type(self, text):
        os.write(self.outer, text.encode())

    def shows(self, text):
        while select.select([self.outer], [], [], 0)[0]:
            self.screen += os.read(self.outer, 65536)
        return text.encode() in self.screen

    def wait_for(self, text):
        eventually(lambda: self.shows(text), 60)

    @contextmanager
    def running(self, cli, *words):
        ends = dict.fromkeys(("stdin", "stdout", "stderr"), self.inner)
        process = cli.start(
            *words, **ends, start_new_session=True, preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0)
        )
        try:
            yield process
        finally:
            process.kill()
            process.wait()


@pytest.fixture
def terminal():
    opened = Terminal()
    yield opened
    os.close(opened.outer)
    os.close(opened.inner)


@pytest.fixture(scope="module")
def cli(cluster):
    return Cli(**variables_for(cluster), TERM="xterm")


@pytest.fixture(scope="module")
def sandbox(cluster):
    with Sandbox.create(client=client_of(cluster)) as box:
        yield box


def test_shell_follows_resizes_passes_ctrl_c_and_restores_the_terminal(terminal, cli, sandbox):
    modes = termios.tcgetattr(terminal.inner)
    with terminal.running(cli, "shell", sandbox.id) as process:
        eventually(lambda: termios.tcgetattr(terminal.inner) != modes, 60)
        terminal.type("sh -c 'while :; do stty size; sleep 0.2; done'\r")
        terminal.wait_for("30 100")
        termios.tcsetwinsize(terminal.outer, (44, 150))
        terminal.wait_for("44 150")
        terminal.type("\x03")
        terminal.wait_for("^C")
        terminal.type("echo $((6 * 7))$TERM; exit 4\r")
        terminal.wait_for("42xterm")
        assert process.wait(60) == 4
    assert termios.tcgetattr(terminal.inner) == modes


@pytest.mark.parametrize("flags", ["-t", "-tn"])
def test_a_shell_that_starts_after_the_input_has_ended_still_exits(cli, sandbox, flags):
    """Linux turns a waiting Ctrl-D into a NUL when a line editor takes the terminal over."""
    done = cli("exec", flags, sandbox.id, "sleep 1; exec bash --norc -i")
    assert done.returncode == 0 and done.stdout.endswith(b"exit\r\n")


def test_shell_runs_a_piped_script_to_its_end(cli, sandbox):
    done = cli("shell", sandbox.id, input=b"cat; echo $((6 * 7)); (exit 3)\n")
    assert done.returncode == 3 and b"42\r\n" in done.stdout


def test_cp_shows_its_progress(terminal, cli, sandbox, tmp_path):
    (tmp_path / "file").write_bytes(bytes(3_000_000))
    with terminal.running(cli, "cp", tmp_path / "file", f"{sandbox.id}:") as process:
        terminal.wait_for("3.0/3.0 MB")
        assert process.wait(60) == 0
