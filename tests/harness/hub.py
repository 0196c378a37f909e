"""A hub as a real process, in front of a `Cluster` and in its auth mode."""

import signal
import tempfile
from pathlib import Path

from tests.harness.api import Api
from tests.harness.cluster import Service, free_port


class Hub(Service):
    """`with Hub(cluster, **settings) as hub` starts it, and at the end checks its log for faults."""

    def __init__(self, cluster, env=None, **settings):
        self.cluster = cluster
        folder = Path(tempfile.mkdtemp(prefix="hub-", dir=cluster.folder))
        defaults = {"port": free_port(), "controller": cluster.url, "state_dir": folder / "state"}
        super().__init__("hub", folder / "hub.log", defaults | settings, cluster.env | (env or {}))
        self.admin = Api(self.url, "operator" if cluster.production else None, admin=True)

    def __enter__(self):
        return self if self.process else self.start()

    def __exit__(self, *failure):
        self.close()

    def restart(self, number=signal.SIGKILL):
        self.stop(number)
        return self.start()

    def new_key(self, client_id="alice", **fields):
        return self.admin.ok("POST", "/api/keys", json={"client_id": client_id, "name": "test"} | fields)[
            "key"
        ]

    def trade(self, key):
        """The answer to asking for a token."""
        return self.admin("POST", "/api/tokens", headers={"Authorization": f"Bearer {key}"})

    def e2b_variables(self, client_id="alice"):
        urls = dict.fromkeys(("E2B_API_URL", "E2B_SANDBOX_URL", "E2B_VOLUME_API_URL"), self.url)
        return urls | {"E2B_DOMAIN": "localhost", "E2B_API_KEY": self.new_key(client_id)}

    def close(self):
        self.admin.http.close()
        if self.process:
            self.stop()
            faults = [
                line
                for line in self.log_path.read_text().splitlines()
                if '"unexpected_error"' in line or '"task_failed"' in line or "Traceback" in line
            ]
            assert not faults, faults[0].replace("\\n", "\n")
