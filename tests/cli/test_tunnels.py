import fcntl
import hashlib
import os
import select
import signal
import socket
import struct
import subprocess
import termios
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import asyncssh
import httpx
import pytest

from tests.harness.cluster import TRAFORETTO, Cluster, free_port
from tests.harness.stand_ins.stand_in import StandIn
from tests.harness.tools import need
from tests.harness.waiting import eventually
from tests.worker.ports.sites import has, site_on

AWKWARD = "a  b'c\"$d"


@pytest.fixture(scope="module")
def site(cluster):
    with site_on(cluster, env={"GREETING": AWKWARD}, name="tunnelled") as box:
        yield box


@pytest.fixture(scope="module")
def env(cluster):
    return cluster.env | {"TRAFORETTO_URL": cluster.url, "TRAFORETTO_CLIENT_ID": "alice"}


@pytest.fixture(scope="module")
def config(tmp_path_factory, env):
    need("ssh", "openssh-client")
    path = tmp_path_factory.mktemp("ssh") / "config"
    path.write_bytes(run([*TRAFORETTO, "ssh", "--print-config"], env).stdout)
    return path


def run(command, env, given=b""):
    return subprocess.run(command, env=env, input=given, capture_output=True, timeout=120)


@contextmanager
def running(command, env, **streams):
    piped = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=env, **piped | streams) as process:
        try:
            yield process
        finally:
            process.kill()


def announced_port(process):
    return int(process.stdout.readline().split()[0].removeprefix(b"127.0.0.1:"))


def exchange(port, data):
    """Sends, ends that direction, and gives the whole answer."""
    with socket.create_connection(("127.0.0.1", port), 60) as connection:
        connection.sendall(data)
        connection.shutdown(socket.SHUT_WR)
        with connection.makefile("rb") as answer:
            return answer.read()


def hex_digest(data):
    return hashlib.sha256(data).hexdigest().encode()


def test_forward_carries_each_port_and_outlasts_a_refusal(site, env):
    web = free_port()
    with running([*TRAFORETTO, "forward", "tunnelled", f"{web}:8000", "0:8002", "0:8099"], env) as process:
        assert announced_port(process) == web
        digest, closed = announced_port(process), announced_port(process)
        with (
            pytest.raises(ConnectionResetError),
            socket.create_connection(("127.0.0.1", closed), 60) as refused,
        ):
            refused.recv(1)
        assert b"nothing listens on port 8099" in process.stderr.readline()
        bodies = [os.urandom(size) for size in (0, 1, 100_000, 16 << 20)]
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(lambda body: exchange(digest, body), bodies)) == list(
                map(hex_digest, bodies)
            )
        assert (
            httpx.get(f"http://127.0.0.1:{web}/echo?a", trust_env=False, timeout=60).json()["target"]
            == "/echo?a"
        )
        with socket.create_connection(("127.0.0.1", digest), 60):
            process.send_signal(signal.SIGINT)
            assert (process.wait(60), process.stderr.read()) == (0, b"")


def test_forward_ends_when_it_finds_the_sandbox_gone(box, env):
    with running([*TRAFORETTO, "forward", box.id, "0:8000"], env) as process:
        port = announced_port(process)
        box.ok("DELETE")
        with socket.create_connection(("127.0.0.1", port), 60):
            assert process.wait(60) == 1
        assert b"no such sandbox" in process.stderr.read()


def test_forward_names_a_port_that_it_cannot_use(site, env):
    refused = run([*TRAFORETTO, "forward", site.id, "80:99999"], env)
    assert refused.returncode == 2 and b"'80:99999' is not a port" in refused.stderr
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        refused = run([*TRAFORETTO, "forward", site.id, f"{port}:8000"], env)
    assert refused.returncode == 1 and f"cannot listen on 127.0.0.1:{port}".encode() in refused.stderr


def test_ssh_wakes_the_sandbox_and_passes_streams_environment_and_exit_code(site, env, config):
    site.ok("POST", "/hibernate")
    given, script = os.urandom(8 << 20), 'cat; printf %s "$TRAFORETTO_SANDBOX_ID $GREETING" >&2; exit 7'
    result = run([*TRAFORETTO, "ssh", "tunnelled", "-F", os.devnull, script], env, given)
    assert (result.returncode, result.stderr.decode()) == (7, f"{site.id} {AWKWARD}")
    assert result.stdout == given


def test_ssh_works_in_development_mode(open_cluster, config):
    with open_cluster.api.create() as box:
        env = open_cluster.env | {"TRAFORETTO_URL": open_cluster.url}
        result = run(
            ["ssh", "-F", config, f"{box.id.lower()}.traforetto"], env, b"echo $TRAFORETTO_SANDBOX_ID"
        )
    assert (result.returncode, result.stdout.decode().strip()) == (0, box.id)


def test_ssh_is_refused_to_another_client(site, env, config):
    stranger = env | {"TRAFORETTO_CLIENT_ID": "mallory"}
    result = run(["ssh", "-F", config, f"{site.id}.traforetto", "true"], stranger)
    assert result.returncode == 255 and b"not this token's to use" in result.stderr


def test_scp_and_sftp_move_files(site, env, config, tmp_path):
    content = os.urandom(8 << 20)
    (tmp_path / "out").write_bytes(content)
    sent = run(["scp", "-F", config, tmp_path / "out", "tunnelled.traforetto:copied"], env)
    assert sent.returncode == 0, sent.stderr
    assert site.read("copied") == content
    batch = f"rename copied moved\nget moved {tmp_path / 'back'}\n".encode()
    fetched = run(["sftp", "-F", config, "-b", "-", "tunnelled.traforetto"], env, batch)
    assert fetched.returncode == 0, fetched.stderr
    assert (tmp_path / "back").read_bytes() == content


def test_a_login_has_a_terminal_that_follows_the_window(site, env, config):
    ours, theirs = os.openpty()
    shown = bytearray()

    def resize(rows, cols):
        fcntl.ioctl(ours, termios.TIOCSWINSZ, struct.pack("HHHH", rows, cols, 0, 0))

    def shows(typed, wanted):
        os.write(ours, typed)
        while select.select([ours], [], [], 0.2)[0]:
            shown.extend(os.read(ours, 65536))
        return wanted in shown

    resize(30, 100)
    login = ["ssh", "-F", config, "tunnelled.traforetto"]
    with (
        open(ours, "rb"),
        open(theirs, "rb"),
        running(login, env | {"TERM": "vt100"}, stdin=theirs, stdout=theirs) as process,
    ):
        os.write(ours, b"echo $TERM $(stty size)\n")
        eventually(lambda: shows(b"", b"vt100 30 100"), 90)
        resize(40, 120)
        process.send_signal(signal.SIGWINCH)
        eventually(lambda: shows(b"stty size\n", b"40 120"))
        os.write(ours, b"exit 3\n")
        assert process.wait(60) == 3


def test_ssh_forwards_to_the_guests_localhost_only(site, env, config):
    allowed, other = free_port(), free_port()
    forwards = [f"-L127.0.0.1:{allowed}:localhost:8002", f"-L127.0.0.1:{other}:elsewhere.invalid:8002"]
    command = [
        "ssh",
        "-F",
        config,
        "-oLogLevel=INFO",
        *forwards,
        "tunnelled.traforetto",
        "echo up; sleep 600",
    ]
    with running(command, env) as process:
        assert process.stdout.readline() == b"up\n"
        body = os.urandom(8 << 20)
        assert exchange(allowed, body) == hex_digest(body)
        with suppress(OSError):
            exchange(other, b"")
        assert any(b"only ports on the sandbox's localhost" in line for line in process.stderr)


def test_a_command_is_hung_up_on_when_its_client_dies(site, env, config):
    script = "trap 'touch hung_up; exit' HUP; echo up; sleep 600 & wait"
    with running(["ssh", "-F", config, "tunnelled.traforetto", script], env) as process:
        assert process.stdout.readline() == b"up\n"
    eventually(lambda: has(site, "hung_up"))


def test_deleting_the_sandbox_ends_ssh_with_the_reason(box, env, config):
    with running(["ssh", "-F", config, f"{box.id}.traforetto", "echo up; sleep 600"], env) as process:
        assert process.stdout.readline() == b"up\n"
        box.ok("DELETE")
        assert process.wait(60) == 255
        assert b"connection to the guest was lost" in process.stderr.read()


async def test_signals_pass_both_ways_and_nothing_listens_on_the_worker(site, env):
    """OpenSSH's client cannot send a signal, so this one is asyncssh's."""
    proxy = ["env", *(f"{name}={value}" for name, value in env.items() if name.startswith("TRAFORETTO_"))]
    options = {
        "known_hosts": None,
        "config": None,
        "client_keys": None,
        "agent_path": None,
        "username": "any",
    }
    proxy += [*TRAFORETTO, "ssh", "--proxy", site.id]
    async with asyncssh.connect("sandbox.invalid", proxy_command=proxy, **options) as connection:
        process = await connection.create_process("echo up; exec sleep 600")
        assert await process.stdout.readline() == "up\n"
        process.send_signal("USR1")
        assert (await process.wait()).exit_signal[0] == "USR1"
        assert (await connection.run(subsystem="absent")).exit_status == 255
        with pytest.raises(asyncssh.ChannelListenError):
            await connection.forward_remote_port("127.0.0.1", 0, "127.0.0.1", free_port())
        assert (await connection.run("echo still here")).stdout == "still here\n"


def test_a_guest_with_openssh_serves_ports_scp_and_commands(config, tmp_path_factory):
    """The stand-in's guest shares this machine's loopback, so its server takes a free port."""
    local, port = tmp_path_factory.mktemp("files") / "page.txt", free_port()
    local.write_bytes(os.urandom(1 << 20))
    with (
        StandIn("vetu", tmp_path_factory.mktemp("vetu")) as tool,
        Cluster(tmp_path_factory.mktemp("cluster"), default_virtualization=None) as cluster,
    ):
        cluster.add_worker(**tool.worker_settings())
        env = cluster.env | {"TRAFORETTO_URL": cluster.url, "TRAFORETTO_CLIENT_ID": "alice"}
        with cluster.api.create(env={"PORT": str(port)}) as box:
            host = f"{box.id}.traforetto"
            copied = run(["scp", "-F", config, local, f"{host}:"], env)
            assert copied.returncode == 0, copied.stderr
            serve = "exec python3 -u -m http.server -b 127.0.0.1 $PORT"
            with running(["ssh", "-F", config, host, serve], env) as process:
                assert f"port {port}".encode() in process.stdout.readline()
                assert box("GET", f"/ports/{port}/page.txt").content == local.read_bytes()
