"""E2B sandboxes while the hub's database, the hub or a worker's host is in trouble."""

import os
import re
import resource
import signal
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import psycopg
import pytest
from e2b import Sandbox, SandboxState

import traforetto
from tests.harness.hub import Hub
from tests.harness.postgres import Postgres
from tests.harness.release import release_env
from tests.harness.sdk import client_of
from tests.harness.waiting import eventually
from traforetto.hub.e2b.identity import sandbox_id_in


def settings_for(hub, client_id="alice"):
    return {"api_url": hub.url, "sandbox_url": hub.url, "api_key": hub.new_key(client_id)}


def in_fleet(fleet, box):
    return traforetto.Sandbox.connect(sandbox_id_in(box.sandbox_id), client=client_of(fleet))


def database_health(hub):
    return hub.admin("GET", "/health").json()["components"]["database"]


@contextmanager
def refusing_writes(hub):
    """The hub's database answers reads, as on a full disk or at a standby."""
    if url := hub.settings.get("database_url"):
        with psycopg.connect(url, autocommit=True) as admin:

            def set_read_only(value):
                admin.execute(
                    f"ALTER DATABASE {admin.info.dbname} SET default_transaction_read_only = {value}"
                )

            set_read_only("on")
            others = "datname = current_database() AND pid <> pg_backend_pid()"
            admin.execute(f"SELECT pg_terminate_backend(pid, 30000) FROM pg_stat_activity WHERE {others}")
            yield
            set_read_only("off")  # which the hub's open connections do not see
    else:
        before = resource.prlimit(hub.process.pid, resource.RLIMIT_FSIZE)
        size = os.path.getsize(hub.state_dir / "hub.db-wal")
        resource.prlimit(hub.process.pid, resource.RLIMIT_FSIZE, (size, before[1]))
        yield
        resource.prlimit(hub.process.pid, resource.RLIMIT_FSIZE, before)


def test_while_the_database_cannot_write_results_arrive_and_a_create_fails_whole(fleet, store, request):
    client_id = request.node.callspec.id
    with Hub(fleet, heartbeat_seconds=0.2, **store) as hub:
        settings = settings_for(hub, client_id)
        with Sandbox.create(**settings) as box, Sandbox.create(**settings) as other:
            earlier = box.commands.run("read word; echo $word", background=True, stdin=True)
            with refusing_writes(hub):
                earlier.send_stdin("before\n")
                assert earlier.wait().stdout == "before\n"
                assert box.commands.run("sleep 0.2; echo during").stdout == "during\n"
                box.commands.run("sleep 600", background=True)
                assert [one.args[-1] for one in box.commands.list()] == ["sleep 600"]
                assert hub.admin("GET", "/health").status_code == 503 and database_health(hub) == "down"
                for refused in (lambda: Sandbox.create(**settings), box.pause):
                    with pytest.raises(Exception, match="database"):
                        refused()
                assert other.kill() and box.is_running()
                assert len(fleet.api_for(client_id).ok("GET", "/sandboxes")["sandboxes"]) == 1
            eventually(lambda: database_health(hub) == "ok")
            with Hub(fleet, **store) as second:
                there = settings | {"api_url": second.url, "sandbox_url": second.url}
                commands = Sandbox.connect(box.sandbox_id, **there).commands
                eventually(lambda: [one.args[-1:] for one in commands.list()] == [["sleep 600"]])


def test_a_create_whose_row_is_the_first_write_to_fail_leaves_no_sandbox(fleet):
    with Hub(fleet, heartbeat_seconds=60) as hub:
        settings = settings_for(hub, "unstored")
        with refusing_writes(hub), pytest.raises(Exception, match="database"):
            Sandbox.create(**settings)
        assert fleet.api_for("unstored").ok("GET", "/sandboxes")["sandboxes"] == []
        assert Sandbox.create(**settings).kill()


def test_a_sandbox_that_cannot_be_adopted_yet_is_shown_and_killed(fleet):
    tags = {"made": "here", "traforetto.e2b": "{}"}
    with Hub(fleet) as hub, traforetto.Sandbox.create(client=client_of(fleet), tags=tags) as box:
        settings = settings_for(hub)
        with refusing_writes(hub):
            assert Sandbox.get_info(box.id, **settings).metadata == {"made": "here"}
            with pytest.raises(Exception, match="database"):
                Sandbox.connect(box.id, **settings)
            assert Sandbox.kill(box.id, **settings)


def test_a_command_that_ends_while_postgresql_is_down_gives_its_result(fleet):
    with (
        Postgres() as server,
        Hub(fleet, database_url=server.new_database(), heartbeat_seconds=0.2) as hub,
        Sandbox.create(**(settings := settings_for(hub))) as box,
    ):
        waiting = box.commands.run("until [ -e /tmp/go ]; do sleep 0.05; done; echo done", background=True)
        server.stop()
        in_fleet(fleet, box).files.write("/tmp/go", "")
        assert waiting.wait().stdout == "done\n"
        server.start()
        eventually(lambda: hub.trade(settings["api_key"]).is_success)


def test_signed_urls_and_ports_find_a_sandbox_after_its_hub_was_killed(fleet):
    with Hub(fleet) as hub, Sandbox.create(**settings_for(hub)) as box, httpx.Client(trust_env=False) as http:
        box.files.write("page", "kept")
        box.commands.run("python3 -m http.server 8000", background=True)
        url = box.download_url("page")
        hub.restart()
        assert http.get(url).text == "kept"
        assert http.get(url.replace("path=page", "path=.profile")).status_code == 401
        eventually(lambda: http.get(f"{hub.url}/page", headers={"host": box.get_host(8000)}).text == "kept")


def power_off(worker):
    """All of a worker's processes end at once. Under cgroup v1 a frozen one dies only when it is thawed."""
    worker.kill()
    for pid in worker.guest_pids():
        freezer = re.search(r":freezer:/(.+)", Path(f"/proc/{pid}/cgroup").read_text())
        os.kill(pid, signal.SIGKILL)
        state = freezer and Path("/sys/fs/cgroup/freezer", freezer[1], "freezer.state")
        if state and state.exists() and state.read_text() == "FROZEN\n":
            state.write_text("THAWED")
    eventually(lambda: not worker.guest_pids())


def test_after_its_host_has_rebooted_a_sandbox_is_paused_and_boots_from_its_disk(make_cluster):
    cluster = make_cluster()
    worker = cluster.add_worker()
    with Hub(cluster) as hub:
        settings = settings_for(hub)
        resuming = Sandbox.create(lifecycle={"on_timeout": "pause", "auto_resume": True}, **settings)
        plain, paused = Sandbox.create(**settings), Sandbox.create(**settings)
        for box in (resuming, plain, paused):
            box.commands.run("echo yes >kept; sync kept .")
        paused.pause()
        power_off(worker)
        with pytest.raises(Exception, match="does not answer"):  # and no empty list
            Sandbox.list(**settings).next_items()
        cluster.restart(worker)

        assert plain.get_info().state == SandboxState.PAUSED and not plain.is_running()
        assert paused.get_info().state == SandboxState.PAUSED
        for box in (plain.connect(), paused.connect(), resuming):
            assert box.commands.run("cat kept").stdout == "yes\n"
            assert box.get_info().state == SandboxState.RUNNING and box.kill()


def test_the_fleet_keeps_paused_sandboxes_with_no_hub_also_those_of_the_last_release(fleet):
    def is_kept(box):
        kept_until = in_fleet(fleet, box).info.kept_until
        return kept_until is not None and kept_until > datetime.now(UTC) + timedelta(days=3650)

    def paused_and_pausing():
        paused = stack.enter_context(Sandbox.create(**settings))
        paused.commands.run("echo yes >kept")
        paused.pause()
        return paused, stack.enter_context(Sandbox.create(lifecycle={"on_timeout": "pause"}, **settings))

    with Hub(fleet, env=release_env("9416dda")) as hub, ExitStack() as stack:
        settings = settings_for(hub)
        older = paused_and_pausing()
        assert not any(map(is_kept, older))
        hub.env = fleet.env
        hub.restart(signal.SIGTERM)
        eventually(lambda: all(map(is_kept, older)))
        assert "traforetto.e2b" in in_fleet(fleet, older[0]).info.tags and older[0].get_info().metadata == {}
        paused, pausing = paused_and_pausing()
        assert is_kept(paused) and is_kept(pausing)

        hub.stop()
        for box in (*older, paused, pausing):
            in_fleet(fleet, box).renew(1)  # as two days would
        eventually(lambda: in_fleet(fleet, pausing).info.state == "hibernating")
        hub.start()
        assert pausing.get_info().state == SandboxState.PAUSED
        for box in (older[0], paused):
            assert box.connect().commands.run("cat kept").stdout == "yes\n"
            assert in_fleet(fleet, box).info.on_expiry == "delete"
