"""A Git repository to commit to, and reconcilers that follow it as real processes."""

import json
import os
import subprocess
import uuid
from collections import Counter
from contextlib import suppress

from tests.harness.sdk import Cli, variables_for
from tests.harness.waiting import eventually

_AUTHOR = {
    "GIT_CONFIG_GLOBAL": os.devnull,
    **{f"GIT_{who}_NAME": "Test" for who in ("AUTHOR", "COMMITTER")},
    **{f"GIT_{who}_EMAIL": "test@localhost" for who in ("AUTHOR", "COMMITTER")},
}


def table(name, **fields):
    """A value is written as JSON, unless it is bytes."""
    values = {key: one.decode() if isinstance(one, bytes) else json.dumps(one) for key, one in fields.items()}
    return f'[[sandbox]]\nname = "{name}"\n' + "".join(f"{key} = {one}\n" for key, one in values.items())


def plain(name, version="1", **fields):
    """With the tag `v`, by which a test tells its versions apart."""
    return table(name, tags=f'{{ v = "{version}" }}'.encode(), **fields)


class Repository:
    def __init__(self, path):
        self.path = path
        path.mkdir()
        self.git("init", "--quiet", "--initial-branch=main")

    def git(self, *words, input=None):
        command = ["git", "-C", self.path, *words]
        done = subprocess.run(command, env=os.environ | _AUTHOR, input=input, capture_output=True, check=True)
        return done.stdout.decode().strip()

    def commit(self, config=None, files=None, *flags):
        for name, content in (
            (files or {}) | ({} if config is None else {"traforetto.toml": config})
        ).items():
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (self.path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        self.git("add", "--all")
        self.git("commit", "--quiet", "--allow-empty", "--message", uuid.uuid4().hex, *flags)
        return self.git("rev-parse", "HEAD")


class Gitops:
    """One client of a cluster, with a repository."""

    def __init__(self, cluster, folder):
        self.folder = folder
        self.client_id = f"gitops-{uuid.uuid4().hex[:8]}"
        self.api = cluster.api_for(self.client_id)
        self.repository = Repository(folder / "repository")
        self.commit = self.repository.commit
        (folder / "tmp").mkdir()
        self.cli = Cli(**variables_for(cluster, self.client_id), TMPDIR=folder / "tmp")
        self.log_path = folder / "reconciler.log"
        self._started = []

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        for process in self._started:
            process.kill()
            process.wait()
        with suppress(AssertionError):
            for sandbox in self.sandboxes():
                self.delete(sandbox)
        assert "Traceback" not in self.log and "task_failed" not in self.log, self.log[-3000:]

    @property
    def log(self):
        return self.log_path.read_text() if self.log_path.exists() else ""

    def __call__(self, *flags, code=0, repo=None):
        """What it printed as JSON, and on its standard error."""
        done = self.cli("reconcile", repo or self.repository.path, "--json", *flags)
        assert done.returncode == code and b"Traceback" not in done.stderr, done.stderr.decode()
        return json.loads(done.stdout), done.stderr.decode()

    def start(self, *flags, interval=0.3):
        with self.log_path.open("ab") as log:
            words = ("reconcile", self.repository.path, "--interval", interval, *flags)
            self._started.append(self.cli.start(*words, stdout=log, stderr=log))
        return self._started[-1]

    def sandboxes(self, name=None):
        page = self.api.ok("GET", "/sandboxes", params={"limit": 1000})
        assert not page["unreachable_workers"]
        return [one for one in page["sandboxes"] if name in (None, one["name"])]

    def ids(self, name=None):
        return {one["sandbox_id"] for one in self.sandboxes(name)}

    def versions(self):
        """How many there are of each name and tag `v`, and whether they are up."""
        tagged = [one for one in self.sandboxes() if "v" in one["tags"]]
        return Counter((one["name"], one["tags"]["v"], one["state"] in ("running", "idle")) for one in tagged)

    def wait_for(self, seconds=60, **counts):
        """Until just these run, as NAME=(COUNT, V)."""
        wanted = Counter({(name, version, True): count for name, (count, version) in counts.items() if count})

        def reached():
            assert self.versions() == wanted, self.log[-2000:]
            return True

        eventually(reached, seconds, 0.1)

    def delete(self, sandbox):
        self.api("DELETE", f"/sandboxes/{sandbox['sandbox_id']}")
