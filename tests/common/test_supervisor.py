import asyncio

import pytest

from tests.harness.cluster import Cluster
from tests.harness.faulty import faulty_prefix
from tests.harness.waiting import eventually
from traforetto.common import supervisor
from traforetto.common.tasks import Tasks

BROKEN = [
    "traforetto.worker.sandboxes.registry:SandboxRegistry._expire",
    "traforetto.worker.fleet.report:Reporter.report",
]


def test_a_workers_dead_loops_show_in_its_health_and_go_back_to_work(tmp_path):
    flag = tmp_path / "broken"
    with Cluster(tmp_path) as cluster:
        worker = cluster.add_worker(prefix=faulty_prefix(dict.fromkeys(BROKEN, flag)))

        def health():
            return cluster.api.ok("GET", f"{worker.url}/health")

        assert health()["components"]["loops"] == "ok"
        flag.touch()
        eventually(lambda: {"loop.leases", "loop.heartbeats"} <= health()["components"].keys())
        assert (health()["status"], health()["components"]["loops"]) == ("degraded", "degraded")
        flag.unlink()

        cluster.restart(cluster.controller)  # which knows the worker only if its heartbeats go on
        cluster.api.create().ok("PATCH", "/lease?ttl_seconds=1")
        eventually(lambda: not worker.guest_folders())
        assert {line["loop"] for line in worker.logs("loop_failed")} == {"leases", "heartbeats"}
        worker.log_path.write_text("")  # the cluster fails a test whose logs have a traceback


async def test_a_loop_that_awaits_a_cancelled_task_is_restarted_and_later_counts_as_healthy(monkeypatch):
    monkeypatch.setattr(supervisor, "RECOVERY_SECONDS", 0)
    tasks, seen, restarted = Tasks(), [], asyncio.Event()

    async def loop():
        if not seen:
            asyncio.get_running_loop().call_soon(lambda: seen.append(supervisor.failing_loops()))
            (other := asyncio.Future()).cancel()
            await other
        restarted.set()
        await asyncio.Event().wait()

    running = tasks.keep_running("example", loop)
    await restarted.wait()
    assert seen == [["example"]]
    while supervisor.failing_loops():
        await asyncio.sleep(0.01)
    await tasks.close()
    assert running.cancelled()


async def test_a_fatal_error_ends_the_loop():
    async def loop():
        raise KeyError

    with pytest.raises(KeyError):
        await supervisor.supervise("example", loop, fatal=(KeyError,))
    assert supervisor.failing_loops() == []
