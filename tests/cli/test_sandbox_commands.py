import json
import os
import signal
import subprocess
from datetime import UTC, datetime, timedelta

import pytest

from tests.harness.sdk import Cli, client_of, variables_for
from tests.harness.waiting import eventually
from traforetto import Sandbox, errors

pytestmark = pytest.mark.quick


@pytest.fixture(scope="module")
def cli(cluster):
    return Cli(**variables_for(cluster, "cli-user"))


@pytest.fixture(scope="module")
def client(cluster):
    return client_of(cluster, "cli-user")


@pytest.fixture(scope="module")
def work(client):
    with Sandbox.create(name="work", tags={"note": "\x1b[2J[red]"}, client=client) as box:
        yield box


def test_a_sandbox_is_created_renewed_forked_and_removed(cli, client, tmp_path):
    (tmp_path / "env").write_bytes("A=from the file\r\nB=loses\r\n".encode("utf-16"))
    flags = ["--name", "mine", "--ttl", "10m", "--tag", "k=v", "--env-file", tmp_path / "env", "-e", "B=wins"]
    box = Sandbox.connect(cli.ok("create", *flags, "sh", "-c", 'echo "$A, $B"'), client=client)
    assert (box.info.tags, round((box.info.expires_at - box.info.created_at).seconds / 60)) == (
        {"k": "v"},
        10,
    )
    assert cli.ok("logs", "-f", "mine") == "from the file, wins"
    assert cli.ok("renew", "mine", "--ttl", "1h30m").startswith("expires in 1h")
    assert box.refresh().expires_at > datetime.now(UTC) + timedelta(minutes=80)
    child = json.loads(cli.ok("fork", box.id, "--name", "mine", "--json"))["sandbox_id"]
    assert "2 sandboxes" in cli.refusal("rm", "mine")
    assert "absent" in cli.refusal("rm", box.id, "absent", child[-10:].lower())
    for gone in (box.id, child):
        with pytest.raises(errors.SandboxNotFoundError):
            Sandbox.connect(gone, client=client)


def test_tables_are_for_people_and_json_for_scripts(cli, work):
    heading, row = cli.ok("ls").splitlines()
    assert (heading.split()[:2], row.split()[:2]) == (["ID", "NAME"], [work.id[-10:], "work"])
    assert row.endswith(r"note=\x1b[2J[red]")
    assert [each["sandbox_id"] for each in json.loads(cli.ok("ls", "--json"))] == [work.id]
    assert cli.ok("ls", "-q", "--tag", "note=other") == ""
    assert cli.ok("get", "work").split()[:2] == ["sandbox_id", work.id]
    assert "of 512.0 MiB" in cli.ok("stats", "work")


def test_get_shows_a_prepare_that_failed(cli, client):
    with Sandbox.create(prepare="exit 3", client=client) as sandbox:
        sandbox.run("true")
        assert "failed: it exited with 3" in cli.ok("get", sandbox.id)


def test_each_move_prints_the_new_state(cli, client):
    with Sandbox.create(client=client) as box:
        said = [cli.ok(move, box.id) for move in ("hibernate", "wake", "stop", "start", "restart")]
        assert [line.split(";")[0] for line in said] == [
            "hibernating",
            "running",
            "stopped",
            "running",
            "running",
        ]
        assert "processes" in said[0]


def test_exec_passes_bytes_and_the_exit_code(cli, work):
    data = os.urandom(3_000_000)
    done = cli("exec", "work", "-w", "/tmp", "sh", "-c", "cat; pwd >&2; exit 9", input=data)
    assert (done.stdout == data, done.stderr, done.returncode) == (True, b"/tmp\n", 9)


@pytest.mark.parametrize(
    "words",
    [
        ["-e", "A=b", "work", "--", "sh", "-c", 'echo "$A" "$@"', "sh", "--", "-t"],
        ["work", "--env=A=b", "sh", "-c", 'echo "$A" "$@"', "sh", "--", "-t"],
        ["work", "-ne", "A=b", 'echo "$A" -- -t'],
    ],
)
def test_options_end_at_the_commands_first_word(cli, work, words):
    assert cli.ok("exec", *words) == "b -- -t"


def test_a_missing_program_and_a_timeout_have_the_usual_codes(cli, work):
    assert "no-such-program" in cli.refusal("exec", "work", "no-such-program", code=127)
    assert "timed out" in cli.refusal("exec", "work", "--timeout", "0.2", "sleep", "100", code=124)


def test_ctrl_c_reaches_the_command(cli, work):
    script = "trap 'echo caught; exit 5' INT; echo up; while :; do sleep 0.1; done"
    with cli.start(
        "exec", "work", script, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        assert process.stdout.readline() == b"up\n"
        process.send_signal(signal.SIGINT)
        assert (process.communicate(timeout=60), process.returncode) == ((b"caught\n", b""), 5)


def test_a_closed_pipe_ends_the_command_quietly(cli, work):
    with cli.start("exec", "work", "echo $$ > yes.pid; exec yes", stdin=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"y\n"
        process.stdout.close()
        assert (process.wait(60), process.stderr.read()) == (141, b"")
    eventually(lambda: work.run('kill -0 "$(cat yes.pid)"').exit_code)


def test_cp_places_files_and_folders_as_cp_does(cli, work, tmp_path):
    (tmp_path / "src" / "sub").mkdir(parents=True)
    (tmp_path / "src" / "sub" / "a").write_text("a")
    (tmp_path / "b").write_text("b")
    cli.ok("cp", "src", "work:renamed", cwd=tmp_path)
    cli.ok("cp", "b", "src/.", "work:renamed/sub", cwd=tmp_path)
    assert work.run("find renamed -type f | sort").stdout.split() == [
        "renamed/sub/a",
        "renamed/sub/b",
        "renamed/sub/sub/a",
    ]
    cli.ok("cp", "work:renamed/sub/sub", "work:renamed/sub/b", "out/", cwd=tmp_path)
    assert [(tmp_path / "out" / name).read_text() for name in ("sub/a", "b")] == ["a", "b"]


@pytest.mark.parametrize(
    ("words", "code", "named"),
    [
        (["cp", "a", "b"], 2, "SANDBOX:PATH"),
        (["cp", "/no/such/file", "work:"], 1, "/no/such/file"),
        (["cp", "work:absent", "/no/such/folder/x"], 1, "absent"),
        (["create", "--ttl", "soon"], 2, "30m"),
        (["create", "--network", "pubic"], 2, "none, public"),
        (["create", "--virtualization", "tart"], 1, "container"),
        (["wake", "work"], 1, "hibernating"),
        (["lsx"], 2, "lsx"),
    ],
)
def test_an_error_is_one_line(cli, work, words, code, named):
    assert named in cli.refusal(*words, code=code)


def test_the_shell_completes_names(cluster, work):
    typed = {"_TRAFORETTO_COMPLETE": "bash_complete", "COMP_WORDS": "traforetto exec wo", "COMP_CWORD": 2}
    assert Cli(**variables_for(cluster, "cli-user"), **typed).ok() == "plain,work"


def test_whoever_holds_the_secret_can_see_drain_and_sweep_workers(cli, cluster):
    assert cli.ok("workers").splitlines()[1].split()[:2] == ["worker-0", "ready"]
    try:
        assert cli.ok("drain", "worker-0").startswith("worker-0 is draining")
    finally:
        assert json.loads(cli.ok("drain", "worker-0", "--undo", "--json"))["state"] == "ready"
    assert json.loads(cli.ok("cleanup", "--json"))["unreachable_workers"] == []


def test_run_uses_the_server_that_is_set_and_deletes_its_sandbox(cli, client):
    used = cli.ok("run", "printenv", "TRAFORETTO_SANDBOX_ID")
    with pytest.raises(errors.SandboxNotFoundError) as caught:
        Sandbox.connect(used, client=client)
    assert caught.value.code == "sandbox_not_found"


def test_run_needs_no_server(tmp_path):
    alone = Cli(XDG_STATE_HOME=tmp_path, TRAFORETTO_DRIVERS="container")
    done = alone("run", "--", "sh", "-c", "cat; exit 3", input=b"hi\n")
    assert (done.stdout, done.stderr, done.returncode) == (b"hi\n", b"", 3)
    assert [path.name for path in tmp_path.glob("*/embedded")] == ["embedded"]
    assert list(tmp_path.glob("*/embedded/*")) == []


def test_memory_the_network_and_previews(cli, client):
    with Sandbox.connect(cli.ok("create", "--memory-mib", 200), client=client) as box:
        assert box.info.memory_mib == 200
        assert cli.ok("network", box.id, "a.example,*.b.example") == "a.example,*.b.example"
        box.run("getent ahostsv4 c.example")
        assert cli.ok("network", box.id).splitlines()[-1].split()[:4] == ["c.example", "dns", "policy", "1"]
        assert "none, public" in cli.refusal("network", box.id, "nome", code=2)
        url = cli.ok("preview", box.id, 8000, "--ttl", "10m")
        preview_id, port, _, listed = cli.ok("preview", box.id).splitlines()[1].split()
        assert (port, listed) == ("8000", url)
        cli.ok("preview", box.id, "--revoke", preview_id)
        assert json.loads(cli.ok("preview", box.id, "--json")) == []


def test_a_shell_and_code_keep_their_state_between_commands(cli, work):
    shell = cli.ok("shells", "open", "-e", "A=1", "work")
    cli.ok("exec", "--shell", shell, "work", "cd /tmp; A=$((A + 1))")
    assert cli.ok("exec", "--shell", shell, "work", "echo $A $PWD; cat", input=b"in") == "2 /tmp\nin"
    assert shell in cli.ok("shells", "ls", "work")
    cli.ok("shells", "close", "work", shell)
    assert "no such shell" in cli.refusal("exec", "--shell", shell, "work", "true")
    cli.ok("code", "work", input="x = 'é'\r\n".encode("utf-16"))
    assert cli.ok("code", "work", "print(1); x") == "1\n'é'"
    failed = cli("code", "work", "y")
    assert failed.returncode == 1 and b"NameError" in failed.stderr
    assert cli("code", "--timeout", "0.5", "work", "while True: pass").returncode == 124


def test_files_are_made_moved_shown_watched_and_removed(cli, work):
    cli.ok("files", "mkdir", "work", "tree/a")
    cli.ok("files", "mv", "work", "tree/a", "tree/b/c")
    assert [
        line.split()[-1] for line in cli.ok("files", "ls", "--depth", 2, "work", "tree").splitlines()
    ] == [
        "NAME",
        "b",
        "b/c",
    ]
    assert "/home/sandbox/tree/b" in cli.ok("files", "stat", "work", "tree/b")
    with cli.start("files", "watch", "work", "tree") as watching:
        writer = work.exec("while sleep 0.1; do touch tree/seen; done")
        assert watching.stdout.readline().endswith(b" seen\n")
        writer.kill()
        cli.ok("files", "rm", "-r", "work", "tree")
        assert watching.wait(60) == 0
