import threading
import time
from contextlib import suppress
from datetime import datetime
from itertools import count

import httpx
import pytest

from tests.harness.api import error_of
from tests.harness.apps import PASSWORD, signed_in
from tests.harness.waiting import eventually
from traforetto.hub.apps.triggers import next_tick

READ = """
    def handler(ctx):
        kept = ctx.kv.collection(ctx.request.body)
        return {key: kept.get(key) for key in kept.list()}
"""


def moment(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.mark.parametrize(
    ("cron", "after", "ticks"),
    [
        ("30 2 * * *", "2027-03-27T03:00+01:00", ["2027-03-28T03:00+02:00", "2027-03-29T02:30+02:00"]),
        ("30 2 * * *", "2027-10-30T03:00+02:00", ["2027-10-31T02:30+02:00", "2027-11-01T02:30+01:00"]),
        ("30 2 * * *", "2027-10-31T02:10+01:00", ["2027-11-01T02:30+01:00"]),
        ("30 * * * *", "2027-10-31T02:10+02:00", ["2027-10-31T02:30+02:00", "2027-10-31T02:30+01:00"]),
    ],
)
def test_a_daily_tick_comes_once_when_the_clocks_change(cron, after, ticks):
    now = moment(after)
    assert [now := next_tick(cron, "Europe/Rome", now) for _ in ticks] == list(map(moment, ticks))


def test_a_bad_trigger_is_refused_with_its_cause(app):
    app.save("f", "handler = print")
    for body, named in (
        ({"cron": "every day"}, "cron"),
        ({"cron": "0 0 30 2 *"}, "cron"),
        ({"cron": "*/0 * * * *"}, "cron"),
        ({"cron": "* * * * *", "timezone": "Mars/Olympus"}, "timezone"),
        ({"cron": "* * * * *", "timezone": "Europe"}, "timezone"),
        ({"cron": "* * * * *", "collection": "c"}, "either"),
        ({}, "either"),
    ):
        refused = app("POST", "/triggers", json={"function": "f"} | body)
        assert error_of(refused) == (400, "invalid_request") and named in refused.text


def test_a_change_runs_its_trigger_again_after_a_failure(app):
    app.save("read", READ)
    app.save(
        "write",
        "def handler(ctx):\n c = ctx.kv.collection('c'); c.set('k', [1]); c.delete('k'); c.delete('k')",
    )
    follow = """
        def handler(ctx):
            assert ctx.event["attempt"] > 1
            ctx.kv.collection("seen").set(ctx.event["op"], [ctx.event["key"], ctx.event["value"], ctx.parent_run_id])
    """
    app.save("follow", follow)
    app.ok("POST", "/triggers", json={"function": "follow", "collection": "c"})
    cause = app.invoke("write").headers["x-run-id"]
    eventually(lambda: app.ok("GET", "/triggers")["triggers"][0]["waiting"] == 0)
    assert app.invoke("read", json="seen").json() == {"set": ["k", [1], cause], "delete": ["k", None, cause]}
    assert (
        sorted(run["status"] for run in app.runs("follow") if run["status"] != "refused")
        == ["error"] * 2 + ["ok"] * 2
    )


def test_a_loop_through_triggers_and_invoke_ends(app):
    app.save("read", READ)
    app.save("write", "handler = lambda ctx: ctx.kv.collection('c').increment('n')")
    app.save("follow", "handler = lambda ctx: ctx.invoke('write')")
    app.ok("POST", "/triggers", json={"function": "follow", "collection": "c"})
    app.invoke("write")
    eventually(lambda: any("looks like a loop" in (run["error"] or "") for run in app.runs("write")))
    assert app.invoke("read", json="c").json() == {"n": 4}


def test_each_tick_fires_once(app):
    app.save("read", READ)
    app.save("tick", "handler = lambda ctx: ctx.kv.collection('ticks').increment(ctx.event['scheduled_at'])")
    made = app.ok(
        "POST", "/triggers", json={"function": "tick", "cron": "* * * * * *", "timezone": "Asia/Kathmandu"}
    )
    wanted = [moment(made["next_at"]) + second for second in range(4)]

    def fired():
        ticks = app.invoke("read", json="ticks").json()
        return sorted(map(moment, ticks))[:4] == wanted and ticks

    assert set(eventually(fired, pause=0.5).values()) == {1}


def test_kills_lose_no_acknowledged_write_or_trigger_and_leave_no_sandbox(app, hubs):
    app.save("read", READ)
    app.serve("write", "handler = lambda ctx: ctx.kv.collection('c').set(ctx.request.body, 1)")
    follow = """
        import time
        def handler(ctx):
            time.sleep(0.2)
            ctx.kv.collection(ctx.event["type"]).set(ctx.event.get("key") or ctx.event["scheduled_at"], 1)
    """
    app.save("follow", follow)
    app.ok("POST", "/triggers", json={"function": "follow", "collection": "c"})
    first_tick = moment(
        app.ok("POST", "/triggers", json={"function": "follow", "cron": "* * * * * *"})["next_at"]
    )
    signed_in(hubs[0], "olga").ok(
        "PUT", "/api/me/password", json={"current_password": PASSWORD, "password": "x" * 9}
    )
    acknowledged, done = [], threading.Event()

    def write():
        for number in count():
            with suppress(httpx.TransportError):
                if app.visit("/write", "POST", hub=-(number % 2), json=str(number)).status_code == 200:
                    acknowledged.append(str(number))
            if done.wait(0.05):
                return

    (writer := threading.Thread(target=write)).start()
    try:
        for _ in range(2):
            least = len(acknowledged) + 10
            eventually(lambda least=least: len(acknowledged) >= least)
            orphans = {box["sandbox_id"] for box in app.sandboxes()}
            for hub in hubs:
                hub.kill()
            for hub in [hub.launch() for hub in hubs]:
                hub.wait_until_serving()
    finally:
        done.set()
        writer.join()
    ticks = {first_tick + second for second in range(int(time.time() - first_tick))}
    assert set(acknowledged) <= app.invoke("read", json="c").json().keys()
    eventually(lambda: set(acknowledged) <= app.invoke("read", json="kv").json().keys(), 60, 0.5)
    eventually(lambda: ticks <= set(map(moment, app.invoke("read", json="cron").json())), 60, 0.5)
    assert orphans
    eventually(lambda: not orphans & {box["sandbox_id"] for box in app.sandboxes()}, pause=0.5)
    signed_in(hubs[-1], "olga", "x" * 9)  # the settings made the first owner once
