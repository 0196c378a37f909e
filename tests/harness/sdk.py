"""Pointing the client and the CLI at a test's cluster."""

import subprocess

from tests.harness.api import SECRET
from tests.harness.cluster import TRAFORETTO, clean_env
from traforetto import Client


def client_of(cluster, client_id="alice", **options):
    return Client(cluster.url, jwt_secret=SECRET, client_id=client_id, **options)


def variables_for(cluster, client_id="alice"):
    return {"TRAFORETTO_URL": cluster.url, "TRAFORETTO_JWT_SECRET": SECRET, "TRAFORETTO_CLIENT_ID": client_id}


class Cli:
    def __init__(self, **variables):
        self.env = clean_env(**variables)

    def __call__(self, *words, input=b"", **options):
        command = [*TRAFORETTO, *map(str, words)]
        return subprocess.run(command, env=self.env, input=input, capture_output=True, timeout=150, **options)

    def ok(self, *words, **options):
        done = self(*words, **options)
        assert (done.returncode, done.stderr) == (0, b"")
        return done.stdout.decode().strip()

    def refusal(self, *words, code=1):
        """The one line that a failure has to be."""
        done = self(*words)
        assert (done.returncode, done.stdout) == (code, b""), done.stderr
        [line] = done.stderr.decode().splitlines()
        assert line.startswith("traforetto: ")
        return line

    def start(self, *words, **options):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen([*TRAFORETTO, *map(str, words)], env=self.env, **pipes | options)
