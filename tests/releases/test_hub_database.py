"""What the hub of 9416dda stored opens whole, on SQLite and on PostgreSQL."""

import signal

from e2b import Sandbox, SandboxState

from tests.harness.apps import App, new_account, signed_in
from tests.harness.gitops import Gitops, plain
from tests.harness.hub import Hub
from tests.harness.release import LATEST_RELEASE, on_release, release_env
from tests.harness.waiting import eventually
from tests.hub.conftest import postgres, store  # noqa: F401
from tests.reconciler.test_in_the_hub import status_at

KEEP = """
def handler(ctx):
    ctx.kv.collection("c").set("k", (ctx.kv.collection("c").get("k") or 0) + 1)
    return {"k": ctx.kv.collection("c").get("k"), "secrets": ctx.secrets}
"""


def test_keys_accounts_apps_e2b_sandboxes_and_repositories_open_whole(cluster, store, tmp_path):  # noqa: F811
    with Hub(cluster, env=release_env(LATEST_RELEASE), **store) as hub, Gitops(cluster, tmp_path) as gitops:
        key, session = hub.new_key("upgraded"), signed_in(hub, username := new_account(hub))
        app = App([hub])
        app.ok("PUT", "/secrets/S", json={"value": "kept"})
        app.serve("write", KEEP)
        app.save("follow", "handler = lambda ctx: {'statusCode': 500}")
        app.ok("POST", "/triggers", json={"function": "follow", "collection": "c"})
        cause = app.visit("/write/").headers["x-run-id"]
        e2b = {"api_url": hub.url, "sandbox_url": hub.url, "api_key": key}
        plain_box, paused = Sandbox.create(**e2b), Sandbox.create(metadata={"é": "1"}, envs={"A": "a"}, **e2b)
        paused.files.write("note", "kept")
        paused.pause()
        commit = gitops.commit(plain("web"))
        repository = {"name": "fleet", "url": str(gitops.repository.path), "client_id": gitops.client_id}
        hub.admin.ok("POST", "/api/repositories", json=repository)
        status_at(hub, commit)
        [replica] = gitops.sandboxes()

        on_release(hub, None)
        hub.restart(signal.SIGTERM)

        assert hub.trade(key).json()["client_id"] == "upgraded"
        assert session.ok("GET", "/api/me")["name"] == signed_in(hub, username).ok("GET", "/api/me")["name"]
        assert [run["run_id"] for run in app.runs("write")] == [cause]
        [trigger] = app.ok("GET", "/triggers")["triggers"]
        assert (trigger["waiting"], trigger["drops"]) == (1, 0)
        assert app.visit("/write/").json() == {"k": 2, "secrets": {"S": "kept"}}
        with plain_box, paused:
            assert plain_box.get_info().metadata == {}
            assert (paused.get_info().state, paused.get_info().metadata) == (SandboxState.PAUSED, {"é": "1"})
            assert paused.connect().commands.run("echo $A $(cat note)").stdout == "a kept\n"
        # The first replica is still the one that is wanted when the next commit has taken effect.
        status_at(hub, gitops.commit(plain("web") + plain("other")))
        eventually(lambda: gitops.sandboxes("other"))
        assert [one["sandbox_id"] for one in gitops.sandboxes("web")] == [replica["sandbox_id"]]
