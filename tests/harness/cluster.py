"""Controllers and workers as real processes on loopback."""

import asyncio
import ctypes
import json
import os
import random
import signal
import socket
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import httpx

from tests.harness.api import SECRET, Api
from tests.harness.destroy_guests import destroy_guests
from tests.harness.waiting import eventually
from traforetto.common.api.ids import worker_id_for
from traforetto.worker.host.pid_file import PidFile

TRAFORETTO = [sys.executable, "-P", "-m", "traforetto.cli"]
HEARTBEAT_SECONDS = 1
PIDFD_GETFD = 438
# A mistyped image must not send a test abroad.
NO_REGISTRIES = {"TRAFORETTO_CONTAINER_REGISTRIES": "", "TRAFORETTO_KUBERNETES_REGISTRIES": ""}
# So that the tests also run for an ordinary user, and where there are no cgroups.
FEWER_WALLS = {
    "TRAFORETTO_CONTAINER_ALLOW_UNLIMITED": "true",
    "TRAFORETTO_CONTAINER_ALLOW_WORKER_ACCOUNT": "true",
}
_handed_out = set()


def free_port():
    """This port and the next two are free. They are below the ephemeral range, so no client takes them."""
    lane = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 8
    while True:
        port = 10000 + 24 * random.SystemRandom().randrange(900) + 3 * lane
        if port not in _handed_out:
            with suppress(OSError):
                for each in range(port, port + 3):
                    with socket.socket() as probe:
                        probe.bind(("127.0.0.1", each))
                _handed_out.add(port)
                return port


def clean_env(**extra):
    kept = {
        name: value for name, value in os.environ.items() if not name.startswith(("TRAFORETTO_", "OTEL_"))
    }
    return kept | NO_REGISTRIES | FEWER_WALLS | {name: str(value) for name, value in extra.items()}


def flags_of(settings):
    given = {name: value for name, value in settings.items() if value is not None}
    return [f"--{name.replace('_', '-')}={value}" for name, value in given.items()]


class Service:
    def __init__(self, kind, log_path, settings, env, prefix=()):
        self.kind, self.log_path, self.settings, self.env, self.prefix = kind, log_path, settings, env, prefix
        self.url = f"{'https' if settings.get('tls_cert_file') else 'http'}://127.0.0.1:{settings['port']}"
        self.process = None

    @property
    def worker_id(self):
        return worker_id_for(self.settings["hostname"])

    @property
    def state_dir(self):
        return Path(self.settings["state_dir"])

    def launch(self):
        with self.log_path.open("ab") as log:
            command = [*self.prefix, *TRAFORETTO, self.kind, *flags_of(self.settings)]
            self.process = subprocess.Popen(
                command, env=self.env, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        return self

    def wait_until_serving(self):
        def serving():
            if self.process.poll() is not None:
                raise RuntimeError(f"the {self.kind} exited:\n{self.log_path.read_text()[-3000:]}")
            with suppress(httpx.TransportError):
                return httpx.get(f"{self.url}/health", trust_env=False, verify=False)

        eventually(serving, 90)
        return self

    def start(self):
        return self.launch().wait_until_serving()

    def stop(self, number=signal.SIGTERM):
        if self.process.poll() is None:
            self.process.send_signal(number)
            self.process.send_signal(signal.SIGCONT)
        try:
            return self.process.wait(90)
        finally:
            self.process.kill()

    def kill(self):
        self.stop(signal.SIGKILL)

    def logs(self, event=None):
        """Every line has to be JSON."""
        lines = [json.loads(line) for line in self.log_path.read_text().split("\n")[:-1]]
        return [line for line in lines if event in (None, line["event"])]

    def guest_folders(self):
        return sorted(self.state_dir.glob("*/guests/*"))

    def destroy_guests(self):
        """Of a worker that has stopped, with the checkout's code."""
        flags = json.dumps(self.settings, default=str)
        if self.settings.get("drivers") == "container":  # a new Python would cost half a second for each test
            with ThreadPoolExecutor(1) as thread:  # the test may have an event loop running
                thread.submit(asyncio.run, destroy_guests(flags, self.env)).result()
        else:  # the other drivers find their tools by the environment
            program = [sys.executable, "-P", Path(__file__).with_name("destroy_guests.py"), flags]
            subprocess.run(program, env=self.env | {"PYTHONPATH": ""}, check=True)

    def kill_guest(self, pid=None):
        """Its only guest, unless `pid` names one."""
        (pid,) = [one for one in self.guest_pids() if pid in (None, one)]
        os.kill(pid, signal.SIGKILL)
        eventually(lambda: pid not in self.guest_pids())

    def guest_pids(self):
        """The live first processes of its `container` and `process` guests."""
        pids = (PidFile(folder / "pid").live_pid() for folder in self.guest_folders())
        return [pid for pid in pids if pid is not None]

    def cut_connections_to_guests(self):
        """As a network fault would, under both ends. Gives how many there were."""
        libc, handle, count = ctypes.CDLL(None), os.pidfd_open(self.process.pid), 0
        own_ports = (self.settings["port"], int(self.settings["controller"].rpartition(":")[2]))
        for name in os.listdir(f"/proc/{self.process.pid}/fd"):
            if (copy := libc.syscall(PIDFD_GETFD, handle, int(name), 0)) < 0:
                continue
            if not stat.S_ISSOCK(os.fstat(copy).st_mode):
                os.close(copy)
                continue
            with suppress(OSError), socket.socket(fileno=copy) as end:
                here, there = end.getsockname(), end.getpeername()
                if there and (isinstance(there, str) or not {here[1], there[1]} & set(own_ports)):
                    end.shutdown(socket.SHUT_RDWR)
                    count += 1
        os.close(handle)
        return count

    def metric(self, name):
        """The sum over the series of a Prometheus name."""
        lines = httpx.get(f"{self.url}/metrics", trust_env=False).text.splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.replace("{", " ").startswith(f"{name} "))


class Cluster:
    """A controller whose default is `container`. Workers keep no warm guests unless a test asks."""

    def __init__(self, folder, *, production=True, config="", env=None, **settings):
        self.folder = Path(folder)
        self.production = production
        self.env = clean_env(**({"TRAFORETTO_JWT_SECRET": SECRET} if production else {}) | (env or {}))
        self.config = self.folder / "controller.toml"
        self.config.write_text(config)
        defaults = {"heartbeat_seconds": HEARTBEAT_SECONDS, "default_virtualization": "container"}
        settings = {"port": free_port(), "config": self.config, **defaults, **settings}
        self.controller = Service("controller", self.folder / "controller.log", settings, self.env).launch()
        self.url = self.controller.url
        self.workers = []
        self._apis = []
        self.api = self.api_for("alice")
        self.admin = self.api_for("operator", admin=True)

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        self.close()

    def api_for(self, client_id, **claims):
        self._apis.append(Api(self.url, client_id if self.production else None, **claims))
        return self._apis[-1]

    def new_worker(self, env=None, prefix=(), **settings):
        """One that is not started yet."""
        name = f"worker-{len(self.workers)}"
        defaults = {
            "port": free_port(),
            "controller": self.url,
            "hostname": name,
            "state_dir": self.folder / name,
            "drivers": "container",
            "cpu_cores": 16,
            "memory_mib": 16 * 512,
            "max_warm_guests": 0,
        }
        worker = Service(
            "worker", self.folder / f"{name}.log", defaults | settings, self.env | (env or {}), prefix
        )
        self.workers.append(worker)
        return worker

    def add_workers(self, count, **settings):
        workers = [self.new_worker(**settings).launch() for _ in range(count)]
        self.controller.wait_until_serving()
        for worker in workers:
            self.wait_until_registered(worker.wait_until_serving())
        return workers

    def add_worker(self, **settings):
        return self.add_workers(1, **settings)[0]

    def wait_until_registered(self, worker):
        def registered():
            health = self.admin("GET", f"{worker.url}/health").json()
            return (
                health["components"]["controller"] == "ok" and self.report(worker)["state"] != "unavailable"
            )

        eventually(registered, 60)

    def wait_until_settled(self):
        """Past the time in which a new controller still waits for workers that it does not know."""
        unknown = f"/sandboxes/sbx_{'0' * 32}_{'0' * 26}"
        eventually(lambda: self.admin("GET", unknown).status_code == 404)

    def restart(self, service, number=signal.SIGKILL):
        service.stop(number)
        service.start()
        for worker in self.workers if service is self.controller else [service]:
            self.wait_until_registered(worker)

    def report(self, worker):
        found = [
            one for one in self.admin.ok("GET", "/workers")["workers"] if one["worker_id"] == worker.worker_id
        ]
        assert found
        return found[0]

    def create_on(self, worker, api=None, **body):
        """By draining the others for a moment."""
        others = [f"/workers/{one.worker_id}/drain" for one in self.workers if one is not worker]
        for path in others:
            self.admin("POST", path)
        try:
            return (api or self.api).create(**body)
        finally:
            for path in others:
                self.admin("DELETE", path)

    def warm(self, field="ready", **key):
        """The sum of a field over the fleet's pools that match."""
        pools = [pool for worker in self.admin.ok("GET", "/workers")["workers"] for pool in worker["warm"]]
        return sum(pool[field] for pool in pools if key.items() <= pool.items())

    def close(self):
        services = [service for service in (*self.workers, self.controller) if service.process]
        for api in self._apis:
            api.http.close()
        for service in services:
            if service.process.poll() is None:
                service.process.terminate()
        for service in services:
            service.stop(signal.SIGCONT)
        for worker in self.workers:
            if worker.process and worker.guest_folders():
                worker.destroy_guests()
        faults = [
            line
            for service in services
            for line in service.log_path.read_text().splitlines()
            if '"unexpected_error"' in line or '"task_failed"' in line or "Traceback" in line
        ]
        assert not faults, faults[0].replace("\\n", "\n")
