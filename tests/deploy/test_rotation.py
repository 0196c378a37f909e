"""The rotation of docs/production.md, one restart at a time."""

import signal

from tests.harness.api import SECRET, Box, error_of, token

OLD, NEW = SECRET, "the-new-secret-of-more-than-32-bytes-9876543210"


def secrets(current, previous=None):
    both = {"TRAFORETTO_JWT_SECRET": current, "TRAFORETTO_JWT_PREVIOUS_SECRET": previous}
    return {name: value for name, value in both.items() if value}


def test_no_request_fails_at_any_stage_of_a_rotation(make_cluster):
    cluster = make_cluster(heartbeat_seconds=2)
    first, last = cluster.add_workers(2, cpu_cores=2, memory_mib=1024)
    # These fill the fleet for a moment, so that one sandbox is held on each worker.
    filling = [cluster.api.create() for _ in range(4)]
    held = [next(box for box in filling if worker.worker_id in box.id) for worker in (first, last)]
    for box in filling:
        box.write("kept", b"kept") if box in held else box.ok("DELETE")

    def everything_works(secret):
        api = cluster.api_for("alice", secret=secret)
        with api.create() as one, api.create() as other:
            assert one.sh("echo new") == other.sh("echo new") == "new"
            assert len(api.ok("GET", "/sandboxes")["sandboxes"]) == 4
        assert [Box(api, box.created).sh("cat kept") for box in held] == ["kept", "kept"]

    def roll(settings, clients_use):
        """The controller goes between two workers, so it meets one that is ahead and one that is behind."""
        cluster.admin = cluster.api_for("operator", admin=True, secret=clients_use[0])
        for service in (first, cluster.controller, last):
            service.env = {
                name: value for name, value in service.env.items() if "_JWT_" not in name
            } | settings
            cluster.restart(service, signal.SIGTERM)
            cluster.wait_until_settled()
            for secret in clients_use:
                everything_works(secret)

    roll(secrets(OLD, previous=NEW), clients_use=[OLD])
    roll(secrets(NEW, previous=OLD), clients_use=[OLD, NEW])
    roll(secrets(NEW), clients_use=[NEW])

    for path in ("/sandboxes", held[0].path):
        refused = cluster.api("GET", path, headers={"Authorization": f"Bearer {token(secret=OLD)}"})
        assert error_of(refused)[0] == 401


def test_a_worker_that_skips_the_first_step_is_refused_at_start(make_cluster):
    early = make_cluster().new_worker(env=secrets(NEW, previous=OLD)).launch()
    assert early.process.wait(90) != 0
    assert "the controller refused this worker" in early.log_path.read_text()
