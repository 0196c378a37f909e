"""`out_of_memory` is given only to the command that the kernel killed."""

import os
import time

import pytest

from tests.contract.survival import started
from traforetto.worker.exec.oom_kills import OomKills

pytestmark = pytest.mark.quick


HOG = "python3 -c 'b\"x\" * 300_000_000'"


@pytest.mark.skipif(os.geteuid() != 0, reason="an ordinary user's containers may have no memory cgroup")
def test_commands_that_are_killed_after_another_ran_out_of_memory_have_no_reason(cluster):
    with cluster.api.create(memory_mib=100) as box:
        by_caller, by_guest = (started(box, f"echo $$ >{name}; echo; exec sleep 600") for name in "ab")
        assert box.run(HOG).info["reason"] == "out_of_memory"
        box.sh("kill -s KILL $(cat b)")
        results = [box.finish(by_guest)]
        box.sh(f"{HOG} || true")
        box.ok("DELETE", f"/exec/{by_caller}?signal=KILL")
        results.append(box.finish(by_caller))
        assert [(one.code, one.info.get("reason")) for one in results] == [(137, None)] * 2


def test_a_kill_that_ended_no_command_is_not_given_to_a_later_one(monkeypatch):
    counts = [1]
    kills = OomKills(lambda: counts[-1])
    for now in (0, 10):
        with monkeypatch.context() as patch:
            patch.setattr(time, "monotonic", lambda now=now: now)
            kills.sample()
    assert not kills.claim(0)
    counts.append(3)
    assert [kills.claim(0) for _ in range(3)] == [True, True, False]
