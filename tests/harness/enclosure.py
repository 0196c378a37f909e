"""Namespaces and cgroups of the test's own, with no route out, for kubelet, containerd and podman."""

import ctypes
import os
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import psutil

from tests.harness.internet import NEW_NETWORK
from tests.harness.tools import missing, need, need_root
from tests.harness.waiting import eventually

_NAMESPACES = ("--net", "--mount", "--pid", "--uts", "--ipc", "--cgroup")
_JOIN = 'for cgroup in $0; do echo $$ >"$cgroup/cgroup.procs"; done; exec "$@"'


class Enclosure(ExitStack):
    """While it is open, this thread and all that it starts are in its network."""

    def __init__(self, folder, path=""):
        super().__init__()
        self.folder = Path(folder)
        self.env = {"PATH": f"{path}:/usr/sbin:/usr/bin:/sbin:/bin".lstrip(":"), "HOME": str(folder)}

    def __enter__(self):
        need_root("for namespaces and cgroups of its own")
        need("catatonit", "catatonit")
        try:
            self._open()
        except BaseException:
            self.close()
            raise
        return self

    def command(self, *words):
        inside = ["nsenter", f"--target={self._first}", *_NAMESPACES, f"--wdns={self.folder}"]
        return [*self._joining, *inside, *map(str, words)]

    def run(self, *words, input=None, timeout=600):
        done = subprocess.run(
            self.command(*words), env=self.env, input=input, capture_output=True, text=True, timeout=timeout
        )
        assert done.returncode == 0, f"{words[:3]}: {done.stdout[-3000:]}{done.stderr[-3000:]}"
        return done.stdout

    def spawn(self, *words):
        """Gives the program's own process. What it prints is in NAME.log."""
        with (self.folder / f"{Path(words[0]).name}.log").open("ab") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self._spawned.append(outer := subprocess.Popen(self.command(*words), env=self.env, **streams))
        return eventually(lambda: psutil.Process(outer.pid).children())[0]

    def _open(self):
        self.callback(shutil.rmtree, self.folder / "root", ignore_errors=True)
        self._joining, self._spawned = ["sh", "-c", _JOIN, " ".join(map(str, self._new_cgroups()))], []
        script = Path(__file__).with_name("enclosure.sh")
        unshare = ["unshare", *_NAMESPACES, "--fork", "--kill-child", "--mount-proc"]
        outer = subprocess.Popen(
            [*self._joining, *unshare, "sh", script, self.folder],
            env=self.env,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        self.callback(lambda: [process.wait(60) for process in self._spawned])
        self.callback(outer.communicate, timeout=120)
        assert outer.stdout.readline() == b"ready\n"
        self._first = psutil.Process(outer.pid).children()[0].pid
        libc = ctypes.CDLL(None)
        home = self.enter_context(open("/proc/thread-self/ns/net"))  # noqa: SIM115
        with open(f"/proc/{self._first}/ns/net") as inside:
            assert libc.setns(inside.fileno(), NEW_NETWORK) == 0
        self.callback(libc.setns, home.fileno(), NEW_NETWORK)

    def _new_cgroups(self):
        rows = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
        if not any("memory" in controllers for _, controllers, _ in rows):
            missing("needs a host with cgroup version 1")
        for _, controllers, path in rows:
            parent = Path("/sys/fs/cgroup", controllers.removeprefix("name=") or "unified", path[1:])
            if parent.is_dir():
                (own := parent / f"traforetto-test-{os.urandom(4).hex()}").mkdir()
                self.callback(eventually, lambda own=own: _removed(own), 60)
                for name in ("cpuset.cpus", "cpuset.mems") if "cpuset" in controllers else ():
                    (own / name).write_text((parent / name).read_text())
                yield own


def _removed(cgroup):
    try:
        for folder, _, _ in os.walk(cgroup, topdown=False):
            os.rmdir(folder)
    except OSError:
        return False
    return True
