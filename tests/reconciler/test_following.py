"""A reconciler as a process, with real sandboxes."""

import re
from datetime import datetime

from tests.harness.api import Box, token
from tests.harness.gitops import Repository, plain, table
from tests.harness.waiting import eventually

SERVER = "sleep 0.5; exec python3 -m http.server 8000"
ANSWERS = "exec 3<>/dev/tcp/127.0.0.1/8000"


def steps_in(log):
    return re.findall(r"(\S+): (created|deleted) ", log)


def test_a_commit_is_planned_applied_and_shown(gitops):
    first = gitops.commit(table("web", image="host", command="python3 -m http.server 8000", replicas=2))
    plan, _ = gitops("--dry-run")
    assert [(step["action"], step["slot"]) for step in plan["steps"]] == [("create", 0), ("create", 1)]
    assert gitops.sandboxes() == []

    status, _ = gitops("--once")
    assert (status["state"], status["commit"]) == ("settled", first)
    for sandbox in gitops.sandboxes():
        eventually(lambda one=sandbox: Box(gitops.api, one)("GET", "/ports/8000/").status_code == 200)

    gitops.delete(gitops.sandboxes()[0])
    shown = gitops.cli.ok("reconcile", gitops.repository.path, "--status").splitlines()
    assert shown[0] == f"changing at commit {first[:12]}"
    assert shown[2].split() == ["web", "2", "1", "0", "0", "0", first[:12]]

    gitops.commit(table("renamed"))
    assert steps_in(gitops("--once")[1])[1:] == [("renamed/0", "created")]  # once the old one has made room

    gitops.commit("# nothing\n")
    assert gitops("--once")[0]["sandboxes"] == gitops.sandboxes() == []
    assert list((gitops.folder / "tmp").iterdir()) == []


def test_a_change_rolls_one_at_a_time_and_the_new_one_is_ready_first(gitops):
    def config(version, command=SERVER, **fields):
        ready = ["bash", "-c", ANSWERS]
        return plain("web", version, command=command, ready_command=ready, replicas=2, **fields) + plain("db")

    gitops.commit(config("1"))
    gitops("--once")
    untouched = gitops.ids("db")

    gitops.commit(config("2"))
    reconciler = gitops.start()

    def rolled():
        boxes = [Box(gitops.api, one) for one in gitops.sandboxes("web")]
        seen.append(len(boxes))
        if len(boxes) == 2:
            new = [box for box in boxes if box.created["tags"]["v"] == "2"]
            answers.extend(box("GET", "/ports/8000/").status_code for box in new)
        return "settled" in gitops.log and answers

    seen, answers = [], []
    eventually(rolled, 60)
    assert set(seen) == {2, 3} and set(answers) == {200}
    assert steps_in(gitops.log) == [(f"web/{slot}", did) for slot in (0, 1) for did in ("created", "deleted")]
    gitops.wait_for(web=(2, "2"), db=(1, "1"))
    reconciler.terminate()
    assert reconciler.wait() == 0

    good = gitops.ids("web")
    for version, command, seconds, cause in (
        ("3", "exit 7", 60, "exited with 7"),
        ("4", "sleep 99", 1.5, "did not succeed"),
    ):
        bad = gitops.commit(config(version, command, ready_timeout_seconds=seconds))
        status, _ = gitops("--once", code=1)
        error = status["sandboxes"][1]["error"]
        assert error.startswith(f"commit {bad[:12]}: traforetto.toml, line 1: web") and cause in error
        assert len(gitops.ids("web") - good) == 1 and good < gitops.ids("web")
    assert gitops.ids("db") == untouched


def test_failures_are_replaced_with_growing_pauses_and_leases_are_renewed(gitops):
    def crashes():
        made.update((one["sandbox_id"], one["created_at"]) for one in gitops.sandboxes("crash"))
        return len(made) >= 4

    sleeper = plain("sleeper", command="sleep 999", idle_timeout_seconds=0.5)
    gitops.commit(
        plain("crash", command="exit 1") + plain("short", ttl_seconds=20) + plain("stopped") + sleeper
    )
    gitops.start()
    made = {}
    eventually(
        lambda: (
            crashes() or all(f"{name}/0: created" in gitops.log for name in ("short", "stopped", "sleeper"))
        )
    )
    [short], [stopped], asleep = gitops.sandboxes("short"), gitops.sandboxes("stopped"), gitops.ids("sleeper")
    Box(gitops.api, stopped)("POST", "/stop")
    eventually(crashes, 90)
    times = sorted(map(datetime.fromisoformat, made.values()))
    assert (times[2] - times[1]).total_seconds() >= 2 and (times[3] - times[2]).total_seconds() >= 4

    eventually(lambda: gitops.ids("stopped") - {stopped["sandbox_id"]})
    eventually(lambda: Box(gitops.api, short).ok("GET")["expires_at"] > short["expires_at"])
    eventually(lambda: gitops.sandboxes("sleeper")[0]["state"] == "hibernating")
    assert gitops.ids("sleeper") == asleep


def test_the_last_good_state_is_kept_up_by_a_reconciler_that_never_saw_it(gitops):
    gitops.commit(plain("web", replicas=3) + plain("gone"))
    gitops("--once")
    good = gitops.commit(plain("web", replicas=2))  # which makes no sandbox, and so is in no tag
    gitops("--once")

    broken = gitops.commit(plain("web", "2") + "replicsa = 5\n")
    gitops.delete(gitops.sandboxes()[0])
    status, _ = gitops("--once", code=1)
    assert (status["head"], status["commit"]) == (broken, good)
    assert status["error"] == (
        f"commit {broken[:12]}: traforetto.toml, line 4: replicsa: unknown field; did you mean replicas?"
    )
    gitops.wait_for(0, web=(2, "1"))

    before = gitops.ids()
    gitops.repository.git("rm", "--quiet", "traforetto.toml")
    gitops.commit()
    assert "no such file" in gitops("--once", code=1)[0]["error"]
    gitops.repository.path.rename(gitops.folder / "elsewhere")
    status, _ = gitops("--once", code=1)
    assert "cannot fetch main" in status["error"] and status["sandboxes"][0]["wanted"] is None
    assert gitops.ids() == before


def test_a_broken_commit_that_rewrites_history_rolls_nothing_back(gitops):
    gitops.commit(plain("web", "1"))
    good = gitops.commit(plain("web", "2", replicas=2))
    gitops("--once")
    gitops.commit("[[sandbox", None, "--amend")
    gitops.delete(gitops.sandboxes()[0])
    assert gitops("--once", code=1)[0]["commit"] == good
    gitops.wait_for(0, web=(2, "2"))


def test_strangers_are_never_touched(gitops, cluster):
    gitops.commit(plain("web"))
    gitops("--once")
    [own] = gitops.sandboxes()
    gitops.repository.git("branch", "staging")
    gitops("--once", "--branch", "staging")
    twin = Repository(gitops.folder / "twin")
    twin.git("pull", "--quiet", gitops.repository.path, "main")
    gitops("--once", repo=twin.path)
    gitops.api.create(name="web")
    fork = Box(gitops.api, own).ok("POST", "/fork", json={"name": "web"})
    assert fork["tags"] == {"v": "1"}
    gitops.api.create(tags=own["tags"])  # as an older worker's fork is
    strangers = gitops.ids() - {own["sandbox_id"]}
    assert len(strangers) == 5

    with cluster.api_for("bob").create(name="web", tags=own["tags"]) as other_clients:
        gitops.commit("")
        gitops("--once")
        assert gitops.ids() == strangers and other_clients.state == "running"
    gitops.cli.env["TRAFORETTO_TOKEN"] = token(admin=True)
    assert "an admin's" in gitops.cli.refusal("reconcile", gitops.repository.path, code=2)


def test_only_a_named_secret_reaches_a_sandbox_and_it_is_shown_nowhere(gitops):
    secret = gitops.cli.env["DB_PASSWORD"] = "correct-horse-$(battery)"
    good = plain("web", env=b'{ PLAIN = 1, PASSWORD = { secret = "DB_PASSWORD" } }')
    # Git's complaint quotes the path, and so the secret.
    gitops.commit(good + table("leaky", repo=f"/nowhere/{secret}"))
    shown = [gitops("--once", "--secret", "DB_PASSWORD", code=1), gitops("--dry-run"), gitops.sandboxes()]
    assert "/nowhere/[hidden]" in shown[0][1] and "horse" not in repr(shown)
    [web] = gitops.sandboxes("web")
    assert Box(gitops.api, web).sh('echo "$PLAIN $PASSWORD"') == f"1 {secret}"

    gitops.commit(table("thief") + '[sandbox.env]\nA = "b"\nLOOT = { secret = "TRAFORETTO_JWT_SECRET" }\n')
    status, _ = gitops("--once", code=1)  # and this one has lost the other secret too
    assert "line 5: env.LOOT: there is no secret TRAFORETTO_JWT_SECRET" in status["error"]
    assert gitops.ids() == {web["sandbox_id"]}


def test_a_dockerfile_is_built_when_its_context_changes(gitops):
    def images():
        return [one["image"] for one in gitops.api.ok("GET", "/images")["images"]]

    config = table("app", dockerfile="app/Dockerfile")
    (gitops.folder / "private").write_text("not for the repository")
    (gitops.repository.path / "app").mkdir()
    (gitops.repository.path / "app" / "link").symlink_to(gitops.folder / "private")
    gitops.commit(config, {"app/Dockerfile": "FROM host\nCOPY . /app/\n", "app/page": "one"})
    assert gitops("--dry-run")[0]["steps"] and images() == []
    gitops("--once")
    [first] = gitops.sandboxes()
    assert Box(gitops.api, first).sh("cat /app/page; cat /app/link 2>/dev/null || true") == "one"

    gitops.commit(config, {"README": "beside the context"})
    assert gitops("--dry-run")[0]["steps"] == []

    broken = gitops.commit(
        table("renamed", dockerfile="app/Dockerfile"), {"app/Dockerfile": "FROM host\nRUN echo oh; false"}
    )
    error = gitops("--once", code=1)[0]["error"]
    assert error.startswith(f"commit {broken[:12]}: traforetto.toml, line 3: Dockerfile, line 2")
    assert error.endswith("oh") and gitops.ids() == {first["sandbox_id"]}

    gitops.commit(config, {"app/Dockerfile": "FROM host\nCOPY page /app/\n", "app/page": "two"})
    gitops.start()
    eventually(lambda: "settled" in gitops.log, 60)
    [second] = gitops.sandboxes()
    assert Box(gitops.api, second).sh("cat /app/page") == "two"
    assert images() == [second["image"]]

    gitops.api.ok("DELETE", f"/images/{second['image']}")
    gitops.delete(second)
    eventually(lambda: [one["state"] for one in gitops.sandboxes("app")] == ["running"], 60)
