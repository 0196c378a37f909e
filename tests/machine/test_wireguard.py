"""wireguard-go as the peer of a worker that is not root, in a network namespace that has no route out."""

import os
import random
import re
import socket
import subprocess
import tempfile
from base64 import b64encode
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import pytest

from tests.harness.api import Box, error_of, token
from tests.harness.cluster import TRAFORETTO, Cluster
from tests.harness.internet import Internet
from tests.harness.tools import need
from tests.harness.waiting import eventually
from tests.worker.drivers.container.other_user import worker_options

PORT = 51820
SERVER = "python3 -m http.server --bind 127.0.0.1 8000"
# Its control socket would otherwise be in the machine's /run.
_PEER = """mount -t tmpfs tmpfs /run; wireguard-go --foreground "$0" & trap 'kill $!; wait' EXIT
until wg show "$0" >/dev/null; do sleep 0.05; done 2>/dev/null
wg-quick strip "$1" | wg setconf "$0" /dev/stdin
ip address add "$2" dev "$0"; ip link set "$0" up; ip route add "$3" dev "$0"
echo ready >&3; cat"""


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    need("wireguard-go", "wireguard-go"), need("wg", "wireguard-tools")
    with (
        Internet(tmp_path_factory.mktemp("internet")),
        tempfile.TemporaryDirectory(dir="/tmp") as home,
        Cluster(tmp_path_factory.mktemp("wireguard")) as cluster,
    ):
        cluster.add_worker(wireguard_port=PORT, **worker_options(Path(home)))
        yield cluster


def cli(box, *words, client_id="alice"):
    env = os.environ | {"TRAFORETTO_URL": box.api.url, "TRAFORETTO_TOKEN": token(client_id, reusable=True)}
    return subprocess.check_output([*TRAFORETTO, "wireguard", box.id, *words], env=env, text=True)


@contextmanager
def tunnel(fleet, config):
    """Gives the sandbox's address."""
    (path := fleet.folder / f"wg{os.urandom(3).hex()}.conf").write_text(config)
    path.chmod(0o600)
    own, allowed = (re.search(rf"{name} = (.*)", config)[1] for name in ("Address", "AllowedIPs"))
    script = f"exec 3>&1 >/dev/null; {_PEER}"
    command = ["unshare", "--mount", "sh", "-ec", script, path.stem, path, own, allowed]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as peer:
        assert peer.stdout.readline() == b"ready\n"
        yield allowed.removesuffix("/32")


def fetch(address, seconds=30, port=8000):
    with suppress(httpx.TransportError):
        return httpx.get(f"http://{address}:{port}/page", trust_env=False, timeout=seconds).content


def serving(api, content):
    box = api.create(command=SERVER)
    box.write("page", content)
    eventually(lambda: box("GET", "/ports/8000/page").is_success)
    return box


def ssh(fleet, address, command, **options):
    hosts = (f"-oUserKnownHostsFile={fleet.folder}/known_hosts", "-oStrictHostKeyChecking=accept-new")
    words = [need("ssh", "openssh-client"), "-F/dev/null", "-oBatchMode=yes", *hosts, address, command]
    return subprocess.run(words, capture_output=True, timeout=120, **options).stdout


def test_a_peer_reaches_ports_and_ssh_through_a_hibernation_and_a_restart(fleet):
    content = random.Random(1).randbytes(8 << 20)
    with serving(fleet.api, content) as box, tunnel(fleet, config := cli(box)) as address:
        assert fetch(address) == content and fetch(address, port=8001) is None
        assert ssh(fleet, address, "cmp - page && echo $TRAFORETTO_SANDBOX_ID", input=content).split() == [
            box.id.encode()
        ]
        box.ok("POST", "/hibernate")
        assert fetch(address) == content and box.state == "running"
        fleet.restart(fleet.workers[0])
        assert eventually(lambda: ssh(fleet, address, "echo again"), 120) == b"again\n"
        private_key = re.search("PrivateKey = (.*)", config)[1].encode()
        stored = [*fleet.workers[0].state_dir.glob("worker.db*"), fleet.workers[0].log_path]
        assert not any(private_key in path.read_bytes() for path in stored)


def test_a_peer_reaches_only_its_own_sandbox_until_it_is_revoked_or_that_ends(fleet):
    with serving(fleet.api, b"alice") as ours, serving(fleet.api_for("bob"), b"bob") as theirs:
        config, other = cli(ours), cli(theirs, client_id="bob")
        with tunnel(fleet, config) as address, tunnel(fleet, other) as bobs:
            assert (fetch(address), fetch(bobs)) == (b"alice", b"bob")
            with Box(ours.api, ours.ok("POST", "/fork", json={})) as fork:
                assert fork.ok("GET", "/peers") == {"peers": []}
            [peer_id] = re.findall(r"peer_\w+", cli(ours, "--list"))
            cli(ours, "--revoke", peer_id)
            assert (fetch(address, 2), fetch(bobs)) == (None, b"bob")
        config = cli(ours)
        with tunnel(fleet, re.sub("AllowedIPs = .*", f"AllowedIPs = {bobs}/32", config)):
            assert fetch(bobs) is None
        strangers = re.sub("PrivateKey = .*", f"PrivateKey = {b64encode(os.urandom(32)).decode()}", config)
        with tunnel(fleet, strangers) as address:
            assert fetch(address, 2) is None
        with tunnel(fleet, config) as address:
            assert fetch(address) == b"alice"
            ours.ok("DELETE")
            assert fetch(address, 2) is None


def test_a_flood_of_connections_and_of_noise_costs_only_its_sender(fleet):
    with (
        serving(fleet.api, b"alice") as ours,
        serving(fleet.api_for("bob"), b"bob") as theirs,
        ExitStack() as stack,
    ):
        address = stack.enter_context(tunnel(fleet, cli(ours)))
        bobs = stack.enter_context(tunnel(fleet, cli(theirs, client_id="bob")))
        assert fetch(address) == b"alice"
        with suppress(TimeoutError):
            for _ in range(600):
                stack.enter_context(socket.create_connection((address, 9), timeout=3))
        eventually(lambda: fleet.workers[0].logs("wireguard_tunnel_reset"))
        with socket.socket(type=socket.SOCK_DGRAM) as noise:
            for size in range(300):
                noise.sendto((b"\x01\0\0\0" + os.urandom(300))[: size % 150], ("127.0.0.1", PORT))
        assert fetch(bobs) == b"bob"


def test_who_may_add_a_peer_and_how_many(fleet):
    def add(box, api=None, key=None):
        body = {"public_key": key or b64encode(os.urandom(32)).decode()}
        return (api or box.api)("POST", f"{box.path}/peers", json=body)

    with fleet.api.create() as box:
        first = add(box).json()
        assert add(box, key=first["public_key"]).json() == first and first["endpoint"] == f"127.0.0.1:{PORT}"
        assert error_of(add(box, key="short")) == (400, "invalid_request")
        for api in (fleet.api_for("bob"), fleet.api_for("alice", scopes=["sandbox:manage"])):
            assert error_of(add(box, api)) == (403, "forbidden")
        assert [add(box).status_code for _ in range(8)] == [201] * 7 + [429]
        assert error_of(box("DELETE", "/peers/absent")) == (404, "peer_not_found")
