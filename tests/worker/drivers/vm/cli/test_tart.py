"""Hibernation where tart cannot suspend, and what may follow when it can."""

import pytest

from traforetto.worker.drivers.base import Hibernation
from traforetto.worker.drivers.vm.cli.driver import DEFAULT_IMAGE


@pytest.mark.parametrize(
    ("guest_os", "step", "fault"),
    [("linux", "run", {}), ("darwin", "run", {"cannot_save": True}), ("darwin", "suspend", {"fail": "no"})],
)
async def test_a_guest_that_is_not_suspended_is_stopped_and_said_to_be(tart, bench_on, guest_os, step, fault):
    tart.publish(DEFAULT_IMAGE, os=guest_os)
    bench = bench_on(tart)
    with tart.fault(step, **fault):
        spec = await bench.started()
        await bench.sh(spec, "echo kept > note")
        for _ in range(2):
            assert await bench.driver.hibernate(spec) == Hibernation(
                keeps_processes=False, holds_memory=False
            )
    assert await bench.driver.list() == {spec.guest_id: False}
    await bench.driver.start(spec)
    assert await bench.sh(spec, "cat note") == "kept"


async def test_a_suspended_guest_that_is_stopped_boots_afresh(tart, bench_on):
    tart.publish(DEFAULT_IMAGE, os="darwin")
    bench = bench_on(tart)
    spec = await bench.started()
    await bench.sh(spec, "touch on-disk; sudo touch /run/in-memory")
    assert await bench.driver.hibernate(spec) == Hibernation(keeps_processes=True, holds_memory=False)
    assert tart.live_calls() == []
    await bench.driver.stop(spec)
    await bench.driver.start(spec)
    assert await bench.sh(spec, "ls on-disk /run/in-memory || true") == "on-disk"
