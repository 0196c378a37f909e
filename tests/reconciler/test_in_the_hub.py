"""Repositories that a hub follows."""

import hmac
import json

from tests.harness.api import SECRET, Api, Box, error_of
from tests.harness.cluster import free_port
from tests.harness.gitops import plain
from tests.harness.hub import Hub
from tests.harness.postgres import Postgres
from tests.harness.sdk import Cli
from tests.harness.waiting import eventually

PATH = "/api/repositories"
NEVER = 86400  # an interval by which only a wake can bring a commit in


def push(hub, name, secret, body=b'{"ref": "refs/heads/main"}'):
    signature = "sha256=" + hmac.new(secret.encode(), body, "sha256").hexdigest()
    headers = {"X-Hub-Signature-256": signature, "Content-Type": "application/json"}
    return Api(hub.url)("POST", f"{PATH}/{name}/webhook", content=body, headers=headers)


def status_at(hub, commit, name="fleet"):
    def reached():
        status = hub.admin.ok("GET", f"{PATH}/{name}")["status"]
        return status and status["head"] == commit and status["state"] != "changing" and status

    return eventually(reached, 60)


def test_a_registered_repository_is_followed_and_reaches_only_its_own_secrets(cluster, gitops):
    first = gitops.commit(plain("web", env=b'{ TOKEN = { secret = "WEB_TOKEN" } }'))
    with Hub(cluster, heartbeat_seconds=0.5) as hub:
        cli = Cli(TRAFORETTO_HUB_URL=hub.url, TRAFORETTO_JWT_SECRET=SECRET, WEB_TOKEN="hunter2")
        flags = ("--client-id", gitops.client_id, "--secret", "WEB_TOKEN", "--interval", NEVER)
        secret = cli.ok("repos", "add", "fleet", gitops.repository.path, *flags)
        assert status_at(hub, first)["state"] == "settled"
        [web] = gitops.sandboxes()
        assert Box(gitops.api, web).sh("echo $TOKEN") == "hunter2"
        assert cli.ok("repos").splitlines()[1].split()[:3] == ["fleet", "settled", first[:12]]

        theft = gitops.commit(plain("web", env=b'{ LOOT = { secret = "TRAFORETTO_JWT_SECRET" } }'))
        unsigned = Api(hub.url)("POST", f"{PATH}/fleet/webhook", content=b"{}")
        for refused in (
            unsigned,
            push(hub, "fleet", "another"),
            push(hub, "unknown", secret),
            push(hub, "%00", ""),
        ):
            assert error_of(refused) == (401, "invalid_signature")
        assert push(hub, "fleet", secret, b"x" * 3_000_000).status_code == 204
        status = status_at(hub, theft)
        assert status["commit"] == first and "there is no secret TRAFORETTO_JWT_SECRET" in status["error"]
        shown = cli("repos", "status", "fleet")
        assert shown.returncode == 1 and status["error"] in shown.stderr.decode()

        same = {"name": "other", "url": f"{gitops.repository.path}/", "client_id": gitops.client_id}
        assert error_of(hub.admin("POST", PATH, json=same)) == (409, "repository_exists")
        for url in ("ext::sh -c hunter2", "relative/hunter2"):
            refused = hub.admin("POST", PATH, json=same | {"url": url})
            assert error_of(refused) == (400, "invalid_request") and "hunter2" not in refused.text
        assert error_of(Api(hub.url, "alice")("GET", PATH)) == (403, "forbidden")
        hub.admin.ok("POST", PATH, json=same | {"url": f"http://me:hunter2@127.0.0.1:{free_port()}/a"})
        assert "cannot fetch main of http://127.0.0.1" in status_at(hub, None, "other")["error"]
        stored = b"".join(path.read_bytes() for path in hub.state_dir.glob("hub.db*"))
        everything = stored + json.dumps([hub.admin.ok("GET", PATH), hub.logs()]).encode()
        assert b"hunter2" not in everything and secret.encode() not in everything

        cli.ok("repos", "rm", "fleet", "other")
        assert error_of(hub.admin("POST", f"{PATH}/fleet/sync")) == (404, "repository_not_found")
        assert gitops.ids() == {web["sandbox_id"]}


def test_one_of_two_hubs_follows_it_and_the_other_takes_over(cluster, gitops):
    first = gitops.commit(plain("web", replicas=2))
    with Postgres() as postgres:
        settings = {"database_url": postgres.new_database(), "heartbeat_seconds": 1}
        with Hub(cluster, **settings) as holder:
            body = {"name": "fleet", "url": str(gitops.repository.path), "client_id": gitops.client_id}
            secret = holder.admin.ok("POST", PATH, json=body | {"interval_seconds": NEVER})["webhook_secret"]
            status_at(holder, first)
            with Hub(cluster, **settings) as other:
                second = gitops.commit(plain("web", "2", replicas=2))
                assert push(other, "fleet", secret).status_code == 204
                assert status_at(other, second)["state"] == "settled"
                assert other.logs("repository_held") == []
                kept = gitops.ids()

                holder.kill()
                status_at(other, gitops.commit(plain("web", "2", replicas=3)))
                gitops.wait_for(web=(3, "2"))
                assert kept < gitops.ids()
