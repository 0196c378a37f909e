"""Events, ticks and the records of runs are kept, or their loss is told."""

import sqlite3
import time
from contextlib import closing

import pytest

from tests.harness.apps import App
from tests.harness.hub import Hub
from tests.harness.waiting import eventually
from traforetto.common.api.limits import MIB
from traforetto.hub.functions.dispatcher import RETRY_SECONDS

FILL = """
    def handler(ctx):
        for count in range(300):
            try:
                ctx.kv.collection("c").set("k", "v" * 250_000)
            except RuntimeError as error:
                return [count, str(error)]
"""


@pytest.fixture
def app(hub):
    made = App([hub])
    yield made
    made("DELETE")


def sql(hub, statement, *values):
    with closing(sqlite3.connect(hub.state_dir / "hub.db", 30)) as database, database:
        return database.execute(statement, values).fetchall()


def trigger_of(app, made):
    return next(
        one for one in app.ok("GET", "/triggers")["triggers"] if one["trigger_id"] == made["trigger_id"]
    )


def miss_ticks(hub, made, count):
    """As if no hub had run for that many years."""
    first = time.mktime((time.gmtime().tm_year - count, 6, 1, 0, 0, 0, 0, 0, 0))
    sql(hub, "UPDATE triggers SET next_at = ? WHERE trigger_id = ?", first, made["trigger_id"])


def test_waiting_events_count_in_bytes_and_a_full_outbox_drops_no_tick_in_silence(hub, app):
    app.save("fill", FILL, timeout_seconds=120)
    app.save("failing", "handler = lambda ctx: {'statusCode': 500}")
    for _ in range(4):
        app.ok("POST", "/triggers", json={"function": "failing", "collection": "c"})
    count, refusal = app.invoke("fill").json()
    assert 60 < count < 70 and "waiting events" in refusal
    assert sql(hub, "SELECT sum(length(event)) FROM outbox")[0][0] < 66 * MIB

    app.save("tick", "handler = lambda ctx: {'statusCode': 500}")
    made = app.ok("POST", "/triggers", json={"function": "tick", "cron": "0 0 1 6 *"})
    miss_ticks(hub, made, 2)
    assert eventually(lambda: trigger_of(app, made)["waiting"]) >= 2 and not trigger_of(app, made)["drops"]
    miss_ticks(hub, made, 99)
    assert "events were waiting" in eventually(lambda: trigger_of(app, made)["last_drop"])
    assert trigger_of(app, made)["waiting"] == 100


def test_missed_ticks_past_the_first_hundred_are_told(hub, app):
    app.save("tick", "handler = lambda ctx: None")
    made = app.ok("POST", "/triggers", json={"function": "tick", "cron": "0 0 1 6 *"})
    miss_ticks(hub, made, 110)
    told = eventually(lambda: trigger_of(app, made)["last_drop"])
    assert told.startswith(f"the ticks from {time.gmtime().tm_year - 10}-06-01T00:00:00Z to ")
    assert told in [run["error"] for run in app.runs("tick", limit=200)]


def test_an_event_that_is_given_up_is_told(hub, app):
    app.save("write", "handler = lambda ctx: ctx.kv.collection('orders').set('k', 1)")
    app.save("failing", "handler = lambda ctx: {'statusCode': 500}")
    made = app.ok("POST", "/triggers", json={"function": "failing", "collection": "orders"})
    cause = app.invoke("write").headers["x-run-id"]

    def given_up():
        sql(
            hub, "UPDATE outbox SET failures = ? WHERE trigger_id = ?", len(RETRY_SECONDS), made["trigger_id"]
        )
        return (trigger := trigger_of(app, made))["drops"] and trigger

    trigger = eventually(given_up, 60)
    assert "a set in orders, was given up after 7 attempts" in trigger["last_drop"] and not trigger["waiting"]
    assert (trigger["last_drop"], cause) in [
        (run["error"], run["parent_run_id"]) for run in app.runs("failing")
    ]


def test_a_killed_hub_has_the_record_of_every_call_that_it_answered(cluster):
    with Hub(cluster) as hub:
        app = App([hub])
        app.serve("f", "handler = lambda ctx: None")
        answered = [app.visit("/f").headers["x-run-id"] for _ in range(5)]
        hub.restart()
        assert [run["run_id"] for run in app.runs("f")] == answered[::-1]
