from tests.harness.apps import App
from tests.harness.faulty import faulty_prefix
from tests.harness.hub import Hub
from tests.harness.waiting import eventually

BROKEN_IN_LOOPS = [
    "traforetto.hub.e2b.sandboxes:E2bSandboxes.sweep",
    "traforetto.hub.functions.dispatcher:Dispatcher._step",
    "traforetto.hub.apps.runs:Runs.flush",
    "traforetto.hub.health:HealthWatch._check_database",
    "traforetto.hub.health:HealthWatch._check_controller",
    "traforetto.hub.repositories.following:RepositoryFollowers._step",
]
BROKEN_IN_RECONCILER = "traforetto.hub.repositories.following:RepositoryFollowers._assignment"
LOOPS = {"e2b_timeouts", "triggers", "runs", "database_check", "controller_check", "repositories"}


def test_the_hubs_dead_loops_show_in_its_health_and_go_back_to_work(cluster, tmp_path):
    def failing():
        names = hub.admin.ok("GET", "/health")["components"]
        return {name.removeprefix("loop.") for name in names if name.startswith("loop.")}

    def repository_error():
        return (hub.admin.ok("GET", "/api/repositories/r")["status"] or {}).get("error") or ""

    flags = tmp_path / "broken", tmp_path / "broken-reconciler"
    hub = Hub(cluster, heartbeat_seconds=0.2)
    hub.prefix = faulty_prefix(dict.fromkeys(BROKEN_IN_LOOPS, flags[0]) | {BROKEN_IN_RECONCILER: flags[1]})
    with hub:
        app = App([hub])
        app.save("f", "handler = lambda ctx: None")
        assert failing() == set()
        flags[1].touch()
        repository = {"name": "r", "url": str(tmp_path / "missing"), "client_id": "alice"}
        hub.admin.ok("POST", "/api/repositories", json=repository)
        eventually(lambda: failing() == {"reconciler"} and "its log has the cause" in repository_error())

        flags[0].touch()
        app.invoke("f")
        eventually(lambda: failing() >= LOOPS)
        for flag in flags:
            flag.unlink()

        app.ok("POST", "/triggers", json={"function": "f", "cron": "* * * * * *"})
        eventually(lambda: {run["source"] for run in app.runs("f")} == {"invoke", "cron"})
        eventually(lambda: "its log has the cause" not in repository_error())
        hub.stop()
        hub.log_path.write_text("")  # a traceback in it would fail the test
