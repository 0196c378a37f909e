import inspect
import socket
import subprocess
import tarfile
import time
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler
from ipaddress import ip_address

import pytest

from tests.harness.api import error_of
from tests.harness.cluster import Cluster
from tests.harness.tools import in_guest, need
from tests.harness.waiting import eventually
from tests.harness.web import web_server
from traforetto.common.api.models import AllowList
from traforetto.worker.agent.relay.sockets import zone_of
from traforetto.worker.egress.rules import address_allowed, name_allowed, parse_exemption, zones_for

# A guest's own loopback bypasses the proxy, so these tests clear the bypass to reach the host's.
THROUGH_THE_PROXY = {"NO_PROXY": "", "no_proxy": ""}


@pytest.mark.parametrize(
    "address",
    [
        *(
            "127.0.0.1",
            "127.9.9.9",
            "0.0.0.0",
            "10.1.2.3",
            "172.16.0.1",
            "192.168.1.1",
            "100.64.0.1",
            "192.0.0.192",
        ),
        *("169.254.169.254", "168.63.129.16", "198.18.0.1", "224.0.0.1", "240.0.0.1", "255.255.255.255"),
        *("::1", "::", "fe80::1", "fd00:ec2::254", "fec0::1", "ff02::1", "::127.0.0.1", "::ffff:127.0.0.1"),
        *("::ffff:169.254.169.254", "64:ff9b::10.0.0.1", "64:ff9b:1::1", "2002:7f00:1::", "2001:0:0:0::1"),
    ],
)
def test_an_address_that_is_not_public_is_refused(address):
    assert not address_allowed(ip_address(address), 80, [])


@pytest.mark.parametrize(
    "address", ["93.184.215.14", "2606:4700::1111", "::ffff:1.1.1.1", "64:ff9b::1.1.1.1"]
)
def test_a_public_address_is_allowed_unless_it_is_the_hosts_own(address):
    own = {ip_address(text) for text in ("93.184.215.14", "2606:4700::1111", "1.1.1.1")}
    assert address_allowed(ip_address(address), 443, [])
    assert not address_allowed(ip_address(address), 443, [], own)


def test_the_operator_can_open_a_range_or_one_port_of_it():
    opened = [parse_exemption(text) for text in ("10.1.0.0/16", "10.2.0.5:443", "fd00::/8:53", "::1")]
    asked = [
        ("10.1.9.9", 1),
        ("10.2.0.5", 443),
        ("fd00::1", 53),
        ("::1", 7),
        ("10.2.0.5", 22),
        ("fd00::1", 80),
    ]
    assert [address_allowed(ip_address(text), port, opened) for text, port in asked] == [True] * 4 + [
        False
    ] * 2
    with pytest.raises(ValueError, match="address range"):
        parse_exemption("example.org")


def test_a_connect_to_a_private_address_fails_in_the_guest_unless_the_operator_opened_one():
    private = ["10.0.0.1", "100.64.0.1", "169.254.169.254", "172.31.255.255", "192.168.0.0"]
    assert {zone_of(address) for address in private} == {"private"}
    assert {zone_of(address) for address in ("9.255.255.255", "11.0.0.0", "172.32.0.0")} == {"public"}
    assert (
        zones_for("public", False) == {"named", "public"} == zones_for(AllowList(allow=["11.0.0.1"]), False)
    )
    assert "private" in zones_for("public", True)
    assert zones_for(AllowList(allow=["example.org"]), True) == {"named"}


def test_names_match_exactly_or_below_a_wildcard():
    patterns = ["Example.org", "*.files.net."]
    allowed = ["example.org", "EXAMPLE.ORG.", "a.files.net", "a.b.files.net"]
    refused = ["a.example.org", "notexample.org", "example.org.evil.com", "files.net", "evilfiles.net"]
    assert [host for host in allowed + refused if name_allowed(host, patterns)] == allowed


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A page, a Git repository, a wheel and an npm package, on a port that the operator opened and on another."""
    root = tmp_path_factory.mktemp("site")
    (root / "page").write_text("hello")
    git = [need("git", "git"), "-C", root / "project", "-c", "user.name=t", "-c", "user.email=t@example.org"]
    (root / "project").mkdir()
    for branch in ("main", "other"):
        (root / "project/which").write_text(branch)
        begin = ["init", "-b", branch] if branch == "main" else ["checkout", "-b", branch]
        for arguments in (begin, ["add", "."], ["commit", "-m", branch], ["update-server-info"]):
            subprocess.run([*git, *arguments], check=True, capture_output=True)
    subprocess.run([*git, "checkout", "main"], check=True, capture_output=True)
    (root / "project/.git").rename(root / "thing.git")
    with zipfile.ZipFile(root / "tiny-1.0-py3-none-any.whl", "w") as wheel:
        wheel.writestr("tiny.py", "print('from pip')")
        wheel.writestr("tiny-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: tiny\nVersion: 1.0\n")
        wheel.writestr(
            "tiny-1.0.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
        )
        wheel.writestr("tiny-1.0.dist-info/RECORD", "")
    (root / "package").mkdir()
    (root / "package/package.json").write_text('{"name": "tiny", "version": "1.0.0"}')
    (root / "package/index.js").write_text("console.log('from npm')")
    with tarfile.open(root / "tiny.tgz", "w:gz") as archive:
        archive.add(root / "package", "package")
    handler = partial(SimpleHTTPRequestHandler, directory=root)
    with web_server(handler) as opened, web_server(handler) as closed:
        yield f"127.0.0.1:{opened}", f"127.0.0.1:{closed}"


@pytest.fixture(scope="module")
def gated(tmp_path_factory, site):
    with Cluster(tmp_path_factory.mktemp("gated")) as cluster:
        cluster.add_worker(egress_allow=site[0])
        yield cluster


def fetch(box, url, *options):
    """The status that curl ends with, whether the proxy or the server gave it."""
    in_guest("curl", "curl")
    command = [
        "curl",
        "-so/dev/null",
        "-w%{http_code} %{http_connect}",
        "-x127.0.0.1:3128",
        "--noproxy",
        "",
        *options,
    ]
    return max(int(code) for code in box.run([*command, url]).text.split())


def test_public_reaches_only_what_the_rules_allow_judged_after_resolution(gated, site):
    opened, closed = site
    with gated.api.create() as box:
        for tunnel in ([], ["--proxytunnel"]):
            assert fetch(box, f"http://{opened}/page", *tunnel) == 200
            assert fetch(box, f"http://{closed}/page", *tunnel) == 403
            assert fetch(box, f"http://{closed.replace('127.0.0.1', 'localhost')}/page", *tunnel) == 403
        assert box.run(["curl", "--noproxy", "*", f"http://{opened}/page"]).code == 7
        gated.restart(gated.workers[0])
        eventually(lambda: fetch(box, f"http://{opened}/page") == 200)


def test_none_reaches_nothing_and_an_allow_list_only_its_names(gated, site):
    opened, closed = (address.replace("127.0.0.1", "localhost") for address in site)
    with gated.api.create(network="none") as box:
        assert fetch(box, f"http://{opened}/page") == 403
        assert box.sh("echo ${HTTP_PROXY-unset}") == "unset"
    with gated.api.create(network={"allow": ["localhost"]}) as box:
        assert [fetch(box, f"http://{host}/page") for host in (opened, site[0], closed)] == [200, 403, 403]


def test_pip_npm_git_and_curl_find_the_proxy_by_themselves(gated, site):
    for program, package in [("pip3", "python3-pip"), ("npm", "npm"), ("git", "git"), ("curl", "curl")]:
        in_guest(program, package)
    url = f"http://{site[0]}"
    with gated.api.create(env=THROUGH_THE_PROXY) as box:
        assert box.sh(f"curl -s {url}/page") == "hello"
        assert box.sh(f"git clone -q {url}/thing.git && cat thing/which") == "main"
        pip = "/usr/bin/python3 -m pip install -q --disable-pip-version-check --no-index"
        assert box.sh(f"{pip} {url}/tiny-1.0-py3-none-any.whl && /usr/bin/python3 -m tiny") == "from pip"
        npm = f"npm install --silent --no-audit --no-update-notifier --registry {url}"
        assert box.sh(f"{npm} {url}/tiny.tgz && node -r tiny -e 0") == "from npm"


def test_a_repo_is_cloned_inside_the_guest_before_its_command_runs_there(gated, site):
    in_guest("git", "git")
    wanted = {"repo": f"http://{site[0]}/thing.git", "env": THROUGH_THE_PROXY, "command": "cat which"}
    with gated.api.create(**wanted, branch="other") as box:
        assert "data: other\n" in box("GET", "/logs?follow=1").text
        assert box.read("thing/which") == b"other"
    failed = gated.api("POST", "/sandboxes", json=wanted | {"branch": "nope"})
    assert error_of(failed) == (400, "clone_failed") and "nope" in failed.text


def test_a_driver_that_cannot_enforce_a_policy_refuses_it(open_cluster):
    open_cluster.wait_until_settled()
    for network in ("none", "public", {"allow": []}):
        refused = open_cluster.api(
            "POST", "/sandboxes", json={"virtualization": "process", "network": network}
        )
        assert error_of(refused) == (400, "unsatisfiable") and "cannot enforce" in refused.text
    with open_cluster.api.create(virtualization="process") as box:
        assert box.created["network"] == "unrestricted"
        assert error_of(box("PATCH", "/network", json={"network": "none"})) == (400, "unsupported")
        assert open_cluster.workers[0].logs("no_isolation")


CONNECTING = """
import socket, sys, time
link = socket.socket()
link.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32768)
link.connect(("127.0.0.1", 3128))
link.sendall(b"CONNECT %s HTTP/1.1\\r\\n\\r\\n" % sys.argv[1].encode())
link.recv(100)
"""


def sip(link):
    taken = 0
    while taken < 24 << 20:
        taken += len(link.recv(1 << 16))
        time.sleep(0.002)


def flood(link):
    """How many MiB went out before the reader had stopped for good."""
    for mib in range(400):
        link.settimeout(60 if mib < 24 else 3)  # up to there, the reader is only slow
        try:
            link.sendall(bytes(1 << 20))
        except TimeoutError:
            return mib
    return 400


@pytest.mark.parametrize("sender", ["guest", "server"])
def test_a_slow_reader_slows_the_sender_instead_of_filling_memory(make_cluster, sender):
    with socket.create_server(("127.0.0.1", 0)) as server:
        # As on a real network. Loopback's own buffers would swallow a whole SSH window at a time.
        server.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
        server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32768)
        server.settimeout(60)
        address = f"127.0.0.1:{server.getsockname()[1]}"
        cluster = make_cluster()
        cluster.add_worker(egress_allow=address)
        script = CONNECTING + inspect.getsource(sip) + inspect.getsource(flood)
        script += "print(flood(link))" if sender == "guest" else "sip(link); time.sleep(600)"
        with cluster.api.create() as box:
            exec_id = box.start(["python3", "-c", script, address])
            with server.accept()[0] as link:
                if sender == "guest":
                    sip(link)
                sent_mib = int(box.finish(exec_id).text) if sender == "guest" else flood(link)
    # What was read, and what the sockets and windows on the way can hold.
    assert 23 <= sent_mib < 24 + 40
