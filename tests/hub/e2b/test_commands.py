import pytest
from e2b import (
    AuthenticationException,
    CommandExitException,
    InvalidArgumentException,
    NotFoundException,
    PtySize,
    Sandbox,
    TimeoutException,
)

from tests.harness.waiting import eventually

pytestmark = pytest.mark.quick


def test_a_command_has_its_user_folder_and_variables(sandbox):
    run = sandbox.commands.run
    assert (
        run("echo $(whoami) $PWD $HOME $GLOBAL $(sudo whoami)").stdout
        == "user /home/user /home/user set root\n"
    )
    assert (
        run("echo $(whoami) $PWD $GLOBAL", user="root", envs={"GLOBAL": "own"}).stdout == "root /root own\n"
    )
    assert run("pwd; cat", cwd="/tmp").stdout == "/tmp\n"
    assert run("echo $0", shell=["/bin/sh", "-c"]).stdout == "/bin/sh\n"
    seen = []
    run("python -c 'print(\"é\" * 300000)'; echo no >&2", on_stdout=seen.append, on_stderr=seen.append)
    assert "".join(seen).count("é") == 300000 and "no\n" in seen


def test_a_commands_errors_are_the_sdks_own(sandbox):
    with pytest.raises(CommandExitException) as failed:
        sandbox.commands.run("echo out; exit 3")
    assert (failed.value.exit_code, failed.value.stdout, failed.value.error) == (3, "out\n", "exit status 3")
    with pytest.raises(TimeoutException):
        sandbox.commands.run("sleep 601", timeout=1)
    eventually(lambda: not sandbox.commands.list())
    with pytest.raises(InvalidArgumentException):
        sandbox.commands.run("true", cwd="/absent")
    with pytest.raises(AuthenticationException):
        sandbox.commands.run("true", user="stranger")
    with pytest.raises(NotFoundException):
        sandbox.commands.connect(999999)
    assert sandbox.commands.kill(999999) is False


def test_a_background_command_is_listed_fed_and_killed(sandbox):
    commands = sandbox.commands
    cat = commands.run("cat", background=True, stdin=True, envs={"A": "1"}, cwd="/tmp")
    sleep = commands.run("sleep 600", background=True)
    [listed] = [one for one in commands.list() if one.pid == cat.pid]
    assert (listed.cmd, listed.args, listed.envs, listed.cwd) == (
        "/bin/bash",
        ["-l", "-c", "cat"],
        {"A": "1"},
        "/tmp",
    )
    commands.send_stdin(cat.pid, "a")
    cat.send_stdin(b"b")
    commands.stream_input(cat.pid, [b"c", b"d" * 200_000])
    commands.close_stdin(cat.pid)
    assert cat.wait().stdout == "abc" + "d" * 200_000
    with pytest.raises(InvalidArgumentException):
        sleep.send_stdin("unread")
    commands.run(f"kill -0 {sleep.pid}")
    assert sleep.kill()
    with pytest.raises(CommandExitException, match="-1"):
        sleep.wait()


def test_a_background_command_is_connected_to_after_the_hub_is_killed(sandbox, gateway):
    started = sandbox.commands.run("read line; echo got $line", background=True, stdin=True, timeout=0)
    started.disconnect()
    gateway.restart()
    commands = Sandbox.connect(sandbox.sandbox_id).commands
    assert [one.args[-1] for one in commands.list()] == ["read line; echo got $line"]
    again = commands.connect(started.pid)
    sandbox.commands.send_stdin(started.pid, "it\n")
    assert again.wait().stdout == "got it\n"


def test_a_terminal(sandbox):
    pty, shown = sandbox.pty, []
    first = pty.create(PtySize(rows=24, cols=80), envs={"WHO": "me"}, cwd="/tmp")
    first.disconnect()
    again = pty.connect(first.pid)
    pty.resize(first.pid, PtySize(rows=30, cols=100))
    pty.send_stdin(first.pid, b"echo $WHO:$PWD:$(stty size)\n")
    pty.stream_input(first.pid, [b"exit\n"])
    assert again.wait(on_pty=shown.append).exit_code == 0
    assert b"me:/tmp:30 100" in b"".join(shown)
    assert pty.kill(pty.create(PtySize(rows=24, cols=80), user="root").pid) and not pty.kill(999999)


def test_output_need_not_be_kept(sandbox):
    seen = []
    assert sandbox.commands.run("echo a", retain_output=False, on_stdout=seen.append).stdout is None
    cat = sandbox.commands.run("cat", background=True, stdin=True)
    again = sandbox.commands.connect(cat.pid, retain_output=False)
    cat.send_stdin("b")
    cat.close_stdin()
    assert again.wait(on_stdout=seen.append).stdout is None and seen == ["a\n", "b"]
