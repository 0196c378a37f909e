"""A reader's machine: a network namespace, in which the usual ports are free and nothing leads out."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from tests.harness.cluster import clean_env
from tests.harness.release import release_env
from tests.harness.tools import need, need_root
from tests.harness.waiting import eventually

# OpenSSH finds the home by the account, and not by HOME.
_PRELUDE = """set -eao pipefail
scp() { command scp -F ~/.ssh/config "$@"; }
sftp() { command sftp -F ~/.ssh/config "$@"; }
"""
# These run on a service's host, and so are of its version. `passwd` opens the hub's database.
_SERVICE_COMMAND = re.compile(r"traforetto (dev|controller|worker|hub|passwd)\b")


class Machine:
    def __init__(self, home, addresses=(), release=None, **settings):
        """With `release`, all but the services is that release's."""
        need_root("for a network namespace")
        for program, package in (("curl", "curl"), ("jq", "jq"), ("git", "git"), ("scp", "openssh-client")):
            need(program, package)
        ip = need("ip", "iproute2")
        self.home, self._servers, self._logs = home, {}, []
        (home / ".ssh").mkdir()
        (home / ".curlrc").write_text("fail-with-body\nshow-error\n")
        (home / ".gitconfig").write_text("[user]\nname = Reader\nemail = reader@example.org\n")
        self._env = {
            name: value
            for name, value in clean_env(HOME=home).items()
            if not (name.startswith(("XDG_", "E2B_")) or name.lower().endswith("_proxy"))
        }
        self._env["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        self._env |= {f"TRAFORETTO_{name.upper()}": str(value) for name, value in settings.items()}
        self._env |= release_env(release) if release else {}
        set_up = [f"{ip} link set lo up", *(f"{ip} address add {one}/32 dev lo" for one in addresses)]
        self._holder = subprocess.Popen(
            ["unshare", "--net", "sh", "-ec", "; ".join([*set_up, "echo up", "exec cat"])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._holder.stdout.readline() == b"up\n"
        self.open_terminal(home)

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        for port in list(reversed(self._servers)):
            self._stop(port)
        self._holder.communicate()
        assert not [log for log in self._logs if "Traceback" in log.read_text()]

    def open_terminal(self, folder):
        """Variables last from one command to the next, until this is called again."""
        self.folder, self._variables = folder, self.home / "variables"
        self._variables.write_text("")

    def run(self, command):
        """Gives its output."""
        keep = f"export -p >{shlex.quote(str(self._variables))}"
        with self._start(
            f"{command}\nstatus=$?; {keep}; exit $status", subprocess.PIPE, subprocess.PIPE
        ) as shell:
            output, errors = shell.communicate()
        assert shell.returncode == 0, f"{command}\n{output}\n{errors}"
        return output

    def serve(self, command, port, ready=None, seconds=90):
        """In another terminal, in place of whatever had that port, until the command `ready` succeeds."""
        self._stop(port)
        self._logs.append(log := self.home / f"server-{len(self._logs)}.log")
        with log.open("w") as output:
            server = self._servers[port] = self._start(f"exec {command}", output, output)

        def answers():
            assert server.poll() is None, f"{command}\n{log.read_text()}"
            probe = ready or f": </dev/tcp/127.0.0.1/{port}"
            return self._start(probe, subprocess.DEVNULL, subprocess.DEVNULL).wait() == 0

        eventually(answers, seconds, pause=0.2)

    def _stop(self, port):
        if server := self._servers.pop(port, None):
            server.terminate()
            server.wait(90)

    def _start(self, script, output, errors):
        script = _SERVICE_COMMAND.sub(r"env -u PYTHONPATH \g<0>", script)
        script = f"{_PRELUDE}. {shlex.quote(str(self._variables))}\n{script}"
        return subprocess.Popen(
            ["nsenter", f"--net=/proc/{self._holder.pid}/ns/net", "bash", "-c", script],
            env=self._env,
            cwd=self.folder,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=errors,
            text=True,
        )
