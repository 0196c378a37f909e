import stat
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.harness.api import Api, error_of
from tests.harness.cluster import clean_env, free_port
from tests.harness.hub import Hub
from tests.harness.postgres import PASSWORD, Postgres
from tests.harness.sdk import Cli
from tests.harness.waiting import eventually
from traforetto.common.settings import load_settings
from traforetto.common.telemetry.label_lint import problems_in, series_in
from traforetto.hub.settings import HubSettings


def health_of(hub):
    return hub.admin("GET", "/health").json()


def test_it_has_health_metrics_a_document_and_private_files(hub):
    eventually(lambda: health_of(hub)["status"] == "ok")
    hub.trade(hub.new_key())
    for name in ("hub_key_trades_total", "hub_database_up", "hub_controller_up", "service_auth_mode"):
        assert hub.metric(name) == 1
    assert problems_in(series_in(hub.admin("GET", "/metrics").text)) == []
    document = hub.admin.ok("GET", "/openapi.json")
    assert {"/api/keys", "/api/tokens", "/health"} <= set(document["paths"])
    assert "NewKey" in document["components"]["schemas"]
    assert all(line["trace_id"] and line["request_id"] for line in hub.logs("request"))
    files = [hub.state_dir, *hub.state_dir.iterdir()]
    assert len(files) == 5 and not any(stat.S_IMODE(one.stat().st_mode) & 0o77 for one in files)


def test_hubs_start_together_share_keys_and_keep_them_through_a_kill(cluster, store):
    with ExitStack() as stack:
        hubs = [stack.enter_context(Hub(cluster, **store).launch()) for _ in range(2)]
        one, other = [hub.wait_until_serving() for hub in hubs]
        kept, revoked = one.new_key(), one.new_key()
        assert other.trade(revoked).status_code == 201
        one.admin.ok("DELETE", f"/api/keys/key_{revoked[4:20]}")
        eventually(lambda: other.trade(revoked).status_code == 401)
        one.restart()
        assert [one.trade(key).status_code for key in (kept, revoked)] == [201, 401]


def test_it_says_when_its_database_is_away_and_goes_on_when_that_is_back(cluster):
    with Postgres() as server, Hub(cluster, database_url=server.new_database(), heartbeat_seconds=0.1) as hub:
        key = hub.new_key()
        server.stop()
        eventually(lambda: hub.admin("GET", "/health").status_code == 503)
        assert health_of(hub)["components"]["database"] == "down"
        assert error_of(hub.trade(key)) == (503, "database_unavailable")
        assert error_of(hub.admin("GET", "/api/keys")) == (503, "database_unavailable")
        assert error_of(hub.trade("e2b_" + "0" * 80)) == (401, "invalid_key")
        server.start()
        eventually(lambda: hub.trade(key).status_code == 201 and health_of(hub)["status"] == "ok")
        assert hub.logs("database_unavailable") and PASSWORD not in hub.log_path.read_text()


def test_a_controller_that_is_away_or_in_the_other_mode_degrades_it(cluster, open_cluster):
    for url, reason in ((f"http://127.0.0.1:{free_port()}", ""), (open_cluster.url, "same JWT secret")):
        with Hub(cluster, controller=url) as hub:
            assert reason in eventually(lambda: hub.logs("controller_unusable"))[0]["reason"]
            assert hub.admin.ok("GET", "/health")["components"]["controller"] == "degraded"


def test_in_development_mode_it_needs_no_key_and_refuses_other_sites(open_cluster):
    with Hub(open_cluster) as hub:
        assert hub.trade("e2b_00").json()["client_id"] == "development"
        assert Cli(TRAFORETTO_HUB_URL=hub.url).ok("volumes", "ls", "--json").startswith("[")
        answer = Api(hub.url)("GET", "/api/keys", headers={"Origin": "https://example.org"})
        assert error_of(answer) == (403, "foreign_origin")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "give --state-dir"),
        (["--state-dir=/dev/null/x"], "cannot use the state folder"),
        (["--database-url=mysql://a:hunter2@127.0.0.1/c"], "must look like postgresql://"),
        (["--database-url=postgresql://a:b@hunter2@127.0.0.1:{port}/c"], "%40"),
        (["--database-url=postgresql://a:hunter2@127.0.0.1:{port}/c"], "cannot use the hub's database"),
        (["--e2b-templates=base"], "NAME=IMAGE"),
    ],
)
def test_a_bad_start_names_the_cause_and_no_password(flags, message):
    line = Cli().refusal("hub", "--port=0", *(flag.format(port=free_port()) for flag in flags), code=2)
    assert message in line and "hunter2" not in line


def test_a_file_that_is_no_database_is_refused(tmp_path):
    (tmp_path / "hub.db").write_text("something else" * 100)
    assert "not a database" in Cli().refusal("hub", "--port=0", f"--state-dir={tmp_path}", code=2)


def test_without_its_libraries_help_works_and_the_hub_names_its_extra():
    def run(word):
        program = "import sys; sys.modules['sqlalchemy'] = None; from traforetto.cli.main import main; main()"
        command = [sys.executable, "-P", "-c", program, word]
        return subprocess.run(command, env=clean_env(), capture_output=True, text=True, timeout=90)

    assert "Run the hub" in run("--help").stdout
    assert "pip install 'traforetto[hub]'" in run("hub").stderr


def test_templates_are_a_table_in_a_file_and_pairs_in_a_flag(tmp_path):
    (config := tmp_path / "hub.toml").write_text('[e2b_templates]\nbase = "python:3"\n')
    assert load_settings(HubSettings, {}, config, {}).e2b_templates == {"base": "python:3"}
    flags = {"e2b_templates": "base=python:3, b=saved:b"}
    assert load_settings(HubSettings, flags, None, {}).e2b_templates == {"base": "python:3", "b": "saved:b"}
