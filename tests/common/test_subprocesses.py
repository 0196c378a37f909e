"""Running the host's programs, on both event loops that the services use."""

import asyncio
import os
import time

import psutil
import pytest
import uvloop

from traforetto.common.subprocesses import OutputTooLargeError, kill_group, run_subprocess

pytestmark = pytest.mark.quick


@pytest.fixture(params=[asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
def run(request):
    return request.param


def shell(script, **options):
    return run_subprocess(["sh", "-c", script], **options)


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


async def cancel_once_ready(work, ready):
    task = asyncio.create_task(work)
    async with asyncio.timeout(30):
        while not ready.exists():
            await asyncio.sleep(0.01)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task


def test_the_result_has_the_code_all_of_stdout_and_the_end_of_stderr(run):
    done = run(shell("head -c 3000000 /dev/zero; head -c 3000000 /dev/zero >&2; echo why >&2; exit 3"))
    assert (done.returncode, done.stdout) == (3, bytes(3_000_000))
    assert done.stderr.endswith(b"why\n") and len(done.stderr) == 64 * 1024


def test_output_is_bounded(run):
    assert run(shell("printf 12345", max_bytes=5)).stdout == b"12345"
    assert run(shell("printf 123456", max_bytes=5, truncate=True)).stdout == b"23456"
    for script in ("printf 123456", "yes"):
        with pytest.raises(OutputTooLargeError):
            run(shell(script, max_bytes=5))


def test_a_program_is_killed_at_its_deadline(run):
    started = []
    with pytest.raises(TimeoutError):
        run(shell("sleep 600", timeout=0.1, on_start=started.append))
    assert not is_running(started[0])


def test_a_cancel_ends_the_whole_group(run, tmp_path):
    run(
        cancel_once_ready(shell("sleep 600 & echo $! >pid; : >ready; wait", cwd=tmp_path), tmp_path / "ready")
    )
    child, deadline = int((tmp_path / "pid").read_text()), time.monotonic() + 30
    while is_running(child):  # it closes its pipes a moment before it ends
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_program_may_be_given_time_to_clean_up(run, tmp_path):
    script = "trap ': >cleaned; exit' INT; : >ready; while :; do sleep 0.05; done"
    run(cancel_once_ready(shell(script, cwd=tmp_path, interrupt_seconds=30), tmp_path / "ready"))
    assert (tmp_path / "cleaned").exists()


def test_a_child_left_behind_does_not_hold_the_result_up(run):
    started = []
    done = run(shell("sleep 600 & echo $!", timeout=30, on_start=started.append))
    try:
        assert is_running(int(done.stdout)) and os.getsid(int(done.stdout)) == started[0]
    finally:
        kill_group(started[0])


def test_the_services_settings_are_not_passed_on(run, monkeypatch):
    monkeypatch.setenv("TRAFORETTO_SECRET", "hidden")
    monkeypatch.setenv("OTHER", "passed")
    assert run(shell('echo "$TRAFORETTO_SECRET$OTHER"')).stdout == b"passed\n"


def test_a_program_that_cannot_start_leaks_no_descriptor(run, tmp_path):
    async def attempt():
        before = psutil.Process().num_fds()
        with pytest.raises(FileNotFoundError):
            await run_subprocess([tmp_path / "missing"])
        assert psutil.Process().num_fds() <= before

    run(attempt())
