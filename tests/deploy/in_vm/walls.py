"""The walls under cgroup version 2: behind the shipped units, and behind a worker that an ordinary user starts."""

import json
import ssl
import subprocess
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest

from tests.contract.survival import numbers, started
from tests.deploy.in_vm.ways import LIMITED, limits_of
from tests.harness.api import SECRET, Api
from tests.harness.cluster import Cluster, Service
from tests.harness.waiting import eventually
from tests.worker.drivers.container import test_isolation as walls

ETC = Path("/etc/traforetto")
UNITS = [f"traforetto-{kind}" for kind in ("controller", "worker", "hub")]


class WorkerUnit(Service):
    def __init__(self):
        super().__init__("worker", None, {"port": 8081, "state_dir": "/var/lib/traforetto"}, {})

    def logs(self, event=None):
        """Of its present run only. The first was the last release's."""
        asking = ["systemctl", "show", "--value", "--property=InvocationID", "traforetto-worker"]
        run = f"_SYSTEMD_INVOCATION_ID={subprocess.check_output(asking, text=True).strip()}"
        text = subprocess.check_output(["journalctl", "--output=cat", run], text=True)
        lines = [json.loads(line) for line in text.splitlines() if line.startswith("{")]
        return [line for line in lines if event in (None, line["event"])]


def wait_until_healthy(api, url):
    def healthy():
        with suppress(httpx.TransportError):
            return api("GET", f"{url}/health").json()["components"].get("controller", "ok") == "ok"

    eventually(healthy, 600, 1)


def restart_the_worker(api):
    subprocess.run(["systemctl", "restart", "traforetto-worker"], check=True)
    wait_until_healthy(api, "https://worker-1.example.com:8081")


class TestTheUnits(walls.TestThisUser):
    @pytest.fixture(scope="class")
    @classmethod
    def walled(cls):
        names = "subjectAltName=DNS:controller.example.com,DNS:worker-1.example.com"
        making = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout key.pem"
        subprocess.run([*making.split(), "-out", "chain.pem", "-addext", names], cwd=ETC, check=True)
        (ETC / "key.pem").chmod(0o644)
        (ETC / "jwt-secret").write_text(SECRET)
        settings = walls.SETTINGS | {"tls_ca_file": ETC / "chain.pem", "default_virtualization": "container"}
        settings |= {"drivers": "container", "max_warm_guests": 0}
        (ETC / "environment").write_text(
            "".join(f"TRAFORETTO_{k.upper()}={v}\n" for k, v in settings.items())
        )
        (older := Path("/run/systemd/system/traforetto-worker.service.d/older.conf")).parent.mkdir()
        older.write_text("[Service]\nEnvironment=PYTHONPATH=/srv/in/release\n")
        subprocess.run(["systemctl", "start", *UNITS], check=True)
        trust = ssl.create_default_context(cafile=ETC / "chain.pem")
        api = Api("https://controller.example.com:8080", "alice", verify=trust)
        try:
            for port in (8080, 8081, 8082):
                wait_until_healthy(api, f"https://controller.example.com:{port}")
            api.http.timeout = 600
            from_before = api.create()
            from_before.sh("sleep 9000 >/dev/null 2>&1 & echo $! >pid")
            older.unlink()
            subprocess.run(["systemctl", "daemon-reload"], check=True)
            restart_the_worker(api)
            yield SimpleNamespace(api=api, workers=[WorkerUnit()], from_before=from_before)
        finally:
            subprocess.run(["journalctl", "--no-pager", "--lines=10", "--unit=traforetto-*"])

    def test_a_command_outlasts_a_restart_of_the_unit_and_new_guests_still_have_limits(self, walled, box):
        running = started(box, "seq 10; read -r _; seq 11 1000", interactive=True)
        restart_the_worker(walled.api)
        box.ok("POST", f"/exec/{running}/stdin", content=b"\n")
        assert box.finish(running).stdout == numbers(1000)
        with walled.api.create() as later:
            assert limits_of(box) == limits_of(later) == LIMITED

    def test_a_guest_of_the_last_release_outlasts_the_upgrade_and_has_limits_once_restarted(self, walled):
        with walled.from_before as box:
            box.sh("kill -0 $(cat pid)")
            box.ok("POST", "/restart")
            assert limits_of(box) == LIMITED


class TestAsAnOrdinaryUser(walls.TestThisUser):
    @pytest.fixture(scope="class")
    @classmethod
    def walled(cls, tmp_path_factory):
        with Cluster(tmp_path_factory.mktemp("walls")) as cluster:
            cluster.add_worker(**walls.SETTINGS)
            yield cluster

    def test_usr_is_copy_on_write_though_the_workers_python_is_in_it(self, box):
        assert box.sh("echo mine >/usr/local/bin/note; cat /usr/local/bin/note") == "mine"
