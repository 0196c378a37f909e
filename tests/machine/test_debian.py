"""A Debian image doing real work, with a package mirror of the test's own."""

import base64
import shlex
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.contract.execs import daemon, timed_out, wait_until_gone
from tests.contract.network import NO_PROXY, world
from tests.harness.api import Box
from tests.harness.cluster import Cluster
from tests.harness.debian import IMAGE, MIRROR_HOST, debian_folder
from tests.machine.podman import run_in_podman

pytestmark = pytest.mark.timeout(1800)  # the first test may have to build the image

# Each is in docs/containers.md, with its reason: what podman gives, and what a sandbox gives.
DIFFERENCES = {"user-namespace": (("0", "allowed"), ("0", "refused"))}


@pytest.fixture(scope="module")
def debian():
    return debian_folder()


@pytest.fixture(scope="module")
def internet(tmp_path_factory, debian):
    with world(tmp_path_factory.mktemp("internet")) as opened:
        opened.name(MIRROR_HOST, "11.0.0.80")
        opened.serve_folder("11.0.0.80", debian / "mirror")
        yield opened


@pytest.fixture(scope="module")
def fleet(internet, debian, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("debian")) as cluster:
        cluster.add_worker(prefix=internet.worker_prefix, container_archive_dir=debian)
        cluster.api.http.timeout = 600
        yield cluster
    shutil.rmtree(cluster.workers[0].state_dir)


def outcomes(output):
    return {
        name: (status, last)
        for name, status, last in (line.split("|", 2) for line in output.decode().split("\n")[:-1])
    }


@pytest.fixture(scope="module")
def worked(fleet, internet, debian, tmp_path_factory):
    """A sandbox that has done the tasks, with its outcomes and podman's."""
    script, command = Path(__file__).with_name("tasks.sh").read_bytes(), ["sh", "-s", "one.example"]
    folder = tmp_path_factory.mktemp("podman")
    with ThreadPoolExecutor(1) as threads:
        peer = threads.submit(
            run_in_podman, folder, debian / "debian.tar", internet.resolv_conf, command, script
        )
        box = fleet.api.create(image=IMAGE, memory_mib=2048, env=NO_PROXY)
        ours = box.run(command, stdin=base64.b64encode(script).decode())
    shutil.rmtree(folder)
    with box:
        yield box, ours, peer.result()


def test_ordinary_tasks_work_and_end_as_they_do_under_podman(worked):
    _, result, peer = worked
    ours, theirs = outcomes(result.stdout), outcomes(peer.stdout)
    assert len(ours) == len(theirs) == 40, (result.stderr, peer.stderr)
    theirs["rename"] = ours["rename"]  # podman's depends on how the host has set up its overlays
    assert [name for name, (status, _) in ours.items() if status != "0"] == [], result.stderr
    assert {name: (theirs[name], ours[name]) for name in ours if ours[name] != theirs[name]} == DIFFERENCES, (
        peer.stderr
    )
    assert [ours[name][1] for name in ("postgresql", "nginx", "sudo", "su", "read-only", "rename")] == [
        "42",
        "root www-data",
        "uid=0(root) gid=0(root) groups=0(root)",
        "uid=65534(nobody) gid=65534(nogroup) groups=65534(nogroup)",
        "new",
        "Apache-2.0",
    ]


def test_aiohttp_and_urllib3_reach_an_allowed_host(fleet):
    code = """
import aiohttp, asyncio, urllib3
async def main():
    async with aiohttp.ClientSession() as session, session.get("http://one.example/page") as answer:
        print(await answer.text())
asyncio.run(main())
print(urllib3.PoolManager().request("GET", "http://one.example/page").data.decode())
"""
    with fleet.api.create(image=IMAGE, network={"allow": ["one.example"]}) as box:
        assert box.sh(["python3", "-c", code]) == "a page\na page"


def test_psql_reaches_a_database_on_an_allowed_host(fleet, worked, internet):
    """The database is the sandbox's own, which a tunnel brings out to a public address and back."""
    box = worked[0]
    box.sh("psql -qc \"alter user postgres password 'secret'\"", user="postgres", workdir="/")
    internet.name("db.example", "11.0.0.54")
    internet.serve_tunnel("11.0.0.54", 5432, lambda: box.socket("/tunnel", port=5432))
    box.ok("PATCH", "/network", json={"network": {"allow": ["db.example"]}})
    assert box.sh("psql -At postgres://postgres:secret@db.example/shop -c 'select count(*) from t'") == "1000"


def test_owners_modes_and_a_database_last_through_every_move(fleet, worked):
    listing = (
        "find /home /srv /root /var/lib/postgresql/*/main/PG_VERSION /usr/share/licences /usr/local/bin "
        "! -path '*/.cache/*' ! -path '*/.config/*' -printf '%p %m %U:%G\\n' | sort; "
        "getcap /srv/chown; getfacl -p /srv/acl; test ! -e /usr/share/common-licenses"
    )
    query = "service postgresql start >/dev/null; until pg_isready -q; do sleep 0.2; done; "
    query += "sudo -u postgres psql -At shop -c 'select sum(n) from t'"
    box = worked[0]
    before = box.sh(listing)
    assert "/usr/local/bin/id-root 4755 0:0" in before and "/root/owned 644 1234:5678" in before
    assert "cap_chown=ep" in before and "user:bob:r--" in before
    with Box(fleet.api, box.ok("POST", "/fork")) as child:
        assert (child.sh(listing), child.sh(query, timeout_seconds=120)) == (before, "500500")
    box.ok("POST", "/hibernate")
    fleet.restart(fleet.workers[0], signal.SIGKILL)
    assert box.sh(listing) == before
    box.ok("POST", "/stop")
    box.ok("POST", "/start")
    assert (box.sh(listing), box.sh(query, timeout_seconds=120)) == (before, "500500")


def test_a_timeout_reaches_a_daemon_that_was_started_through_su(fleet):
    """Debian's PAM resets the limits that it can."""
    with fleet.api.create(image=IMAGE) as box:
        as_nobody = shlex.join(["su", "nobody", "-s", "/bin/sh", "-c", daemon("/tmp/pid")])
        assert timed_out(box, f"{as_nobody} && echo set; sleep 600").stderr == b""
        wait_until_gone(box, "/tmp/pid")
