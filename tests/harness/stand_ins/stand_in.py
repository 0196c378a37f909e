"""A test's side of a stand-in: installing it, filling its registry, injecting faults and looking at it."""

import hashlib
import json
import secrets
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import asyncssh

from tests.harness.cluster import free_port
from tests.harness.stand_ins.guest import state_of
from tests.harness.stand_ins.program import ARCH, read, write
from tests.harness.tools import need, need_root
from traforetto.worker.drivers.vm.cli.driver import DEFAULT_IMAGE

LAUNCHER = """#!{python} -IS
import sys
sys.path.insert(0, {source!r})
from {module} import Program
sys.exit(Program({name!r}, {home!r}).main(sys.argv[1:]))
"""


class StandIn:
    """As a context manager it removes every VM at the end, whoever made it."""

    def __init__(self, name, home, boots=True, **default_image):
        if boots:
            need_root("to put OpenSSH in namespaces of its own")
            need("sshd", "openssh-server")
            need("sudo", "sudo")
        if name == "vetu":
            need("slirp4netns", "slirp4netns")
        self.name, self.home = name, Path(home)
        for folder in ("vms", "cache", "tmp", "faults", "lacks"):
            (self.home / folder).mkdir(parents=True)
        self.home.chmod(0o700)
        (self.home / "calls").touch()
        write(self.home / "registry", {})
        self.path = self._install(name, "program")
        self.helper = self._install("softnet" if name == "tart" else "cloud-hypervisor", "helpers")
        self.helper.chmod(0o4755 if name == "tart" else 0o755)
        # Never port 22, where a server of the host's might answer in a guest's place.
        self.port, self.password = free_port(), secrets.token_hex(8)
        self.tables = {}
        self.publish(DEFAULT_IMAGE, **default_image)

    def _install(self, name, module):
        path, source = self.home / name, str(Path(__file__).parent)
        path.write_text(
            LAUNCHER.format(
                python=sys.executable, source=source, module=module, name=name, home=str(self.home)
            )
        )
        path.chmod(0o755)
        return path

    def helper_was_given(self):
        """The settings of the last Cloud Hypervisor or Softnet that the tool started."""
        return read(self.home / "helper-settings")

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        for fault in (self.home / "faults").iterdir():
            fault.unlink()
        for name in self.vms():
            self("stop", name, check=False)
            self("delete", name)

    def __call__(self, *words, check=True):
        return subprocess.run([self.path, *words], capture_output=True, text=True, check=check, timeout=90)

    def publish(self, reference, **changes):
        """Push an image, or move its tag. Gives its reference by digest."""
        image = {
            "user": "admin",
            "password": self.password,
            "port": self.port,
            "sudo": True,
            "os": "linux",
            "arch": "arm64" if reference.startswith("ghcr.io/cirruslabs/ubuntu:") else ARCH,
            "least_cpu": 1,
            "sh": None,
            "release": "1",
            "sshd_config": "",
            "plain_http": False,
            "mac": [2, *secrets.token_bytes(5)],
            "host_key": asyncssh.generate_private_key("ssh-ed25519").export_private_key().decode(),
        } | changes
        digest = hashlib.sha256(json.dumps(image).encode()).hexdigest()
        image["fqn"] = f"{reference.rpartition(':')[0]}@sha256:{digest}"
        write(self.home / "registry", read(self.home / "registry") | {reference: image, image["fqn"]: image})
        self.allow(reference, ssh_user=image["user"], insecure=image["plain_http"])
        return image["fqn"]

    def allow(self, image, **table):
        self.tables[image] = {"image": image, "ssh_password": self.password, "ssh_port": self.port} | table

    def driver_settings(self, **more):
        return {f"{self.name}_path": self.path, "vm_image": list(self.tables.values())} | more

    def worker_settings(self, **more):
        config = self.home / "worker.toml"
        config.write_text(
            "".join(
                "[[vm_image]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
                for table in self.tables.values()
            )
        )
        env = {"TRAFORETTO_CONFIG": str(config), "VETU_HOME": str(self.home)}
        return {"drivers": self.name, f"{self.name}_path": self.path, "env": env} | more

    @contextmanager
    def fault(self, command, **how):
        """`fail=MESSAGE`, `hold=True` or `hang=True`; for `run` also `noise=BYTES` and `cannot_save=True`."""
        write(self.home / "faults" / command, how)
        try:
            yield
        finally:
            (self.home / "faults" / command).unlink()

    def calls(self, command=None):
        calls = [json.loads(line) for line in (self.home / "calls").read_text().split("\n")[:-1]]
        return [call for call in calls if command in (None, call["words"][0])]

    def live_calls(self, command=None):
        def live(pid):
            try:
                return (
                    state_of(pid) not in "ZX" and str(self.path) in Path(f"/proc/{pid}/cmdline").read_text()
                )
            except OSError:
                return False

        return [call for call in self.calls(command) if live(call["pid"])]

    def vms(self):
        return sorted(folder.name for folder in (self.home / "vms").iterdir())

    def config_of(self, name):
        return read(self.home / "vms" / name / "config")
