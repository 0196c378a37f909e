import asyncio
import hashlib
import os
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.waiting import eventually
from traforetto import AsyncSandbox, errors

pytestmark = pytest.mark.quick


def text_until(stream, wanted):
    seen = ""
    for output in stream:
        seen += output.text
        if wanted in seen:
            return seen
    raise AssertionError(f"{wanted!r} never came in {seen!r}")


def is_running(sandbox, pid_file):
    return sandbox.run(f'kill -0 "$(cat {pid_file})"').exit_code == 0


def test_a_result_has_text_bytes_and_the_exit_code(sandbox):
    result = sandbox.run(r"printf 'a\377\000b'; echo oops >&2; exit 3")
    assert (result.stdout_bytes, result.stdout) == (b"a\xff\0b", "a\ufffd\0b")
    assert (result.stderr, result.exit_code, result.truncated) == ("oops\n", 3, False)


def test_a_list_and_the_environment_reach_the_command_as_they_are(sandbox):
    value = "a  b'c\"$d\n€"
    result = sandbox.run(
        ["sh", "-c", 'printf "%s|%s|" "$1" "$V"; pwd', "sh", value], env={"V": value}, workdir="/tmp"
    )
    assert result.stdout == f"{value}|{value}|/tmp\n"


def test_check_raises_an_error_that_carries_the_result_and_can_be_pickled(sandbox):
    with pytest.raises(errors.CommandError, match="exited with 4: why") as caught:
        sandbox.run("echo why >&2; exit 4", check=True)
    assert pickle.loads(pickle.dumps(caught.value)).result.exit_code == 4


def test_a_timeout_and_a_signal_are_reported(sandbox):
    assert sandbox.run("sleep 100", timeout_seconds=0.2).timed_out
    killed = sandbox.run("kill -s KILL $$")
    assert (killed.exit_code, killed.signal, killed.timed_out) == (137, "KILL", False)


@pytest.mark.parametrize("size", [0, 5, 17 << 20])
def test_stdin_of_any_size_arrives_whole(sandbox, size):
    data = os.urandom(size)
    assert sandbox.run("sha256sum", stdin=data).stdout.split()[0] == hashlib.sha256(data).hexdigest()


def test_output_over_the_limit_keeps_its_end_and_says_so(sandbox):
    result = sandbox.run("seq 400000", max_output_bytes=14)
    assert (result.stdout, result.truncated) == ("399999\n400000\n", True)


@pytest.mark.parametrize(
    ("command", "options", "kind", "named"),
    [
        (["no-such-program"], {}, errors.CommandNotFoundError, "no-such-program"),
        ("true", {"workdir": "/nowhere"}, errors.InvalidRequestError, "/nowhere"),
        ("true", {"env": {"1 x": "y"}}, errors.InvalidRequestError, "env"),
        ("true", {"user": "nobody-here"}, errors.InvalidRequestError, "nobody-here"),
        ("true", {"timeout": 3}, TypeError, "timeout_seconds"),
        (b"true", {}, errors.InvalidRequestError, "bytes"),
    ],
)
def test_a_bad_argument_is_named(sandbox, command, options, kind, named):
    with pytest.raises(kind, match=named):
        sandbox.run(command, **options)


def test_a_character_split_between_frames_streams_as_one(sandbox):
    running = sandbox.exec(r"printf '\342\202'; read go; printf '\254'", interactive=True)
    stream = running.stream()
    first = next(stream)
    running.write("\n")
    assert [(output.data, output.text) for output in (first, *stream)] == [(b"\xe2\x82", ""), (b"\xac", "€")]


def test_a_second_stream_goes_on_where_the_first_stopped(sandbox):
    running = sandbox.exec("cat", interactive=True)
    running.write("one")
    assert text_until(running.stream(), "one") == "one"
    running.write("two")
    running.close_stdin()
    assert "".join(output.text for output in running.stream()) == "two"
    assert sandbox.attach(running.id).wait().stdout == "onetwo"


def test_a_slow_reader_holds_the_command_back(sandbox):
    size = 100 << 20
    running = sandbox.exec(f"echo a; read go; echo b; read go; head -c {size} /dev/zero", interactive=True)
    stream = running.stream()
    text_until(stream, "a")
    running.write("\n")
    text_until(stream, "b")
    running.write("\n")
    written = 'for p in /proc/[0-9]*; do [ "$(cat $p/comm)" != head ] || grep wchar $p/io; done; sleep 0.5'
    eventually(lambda: (before := sandbox.run(written).stdout) and before == sandbox.run(written).stdout)
    assert running.info().state == "running"
    assert sum(len(output.data) for output in stream) == size


def test_a_signal_reaches_a_background_command(sandbox):
    running = sandbox.exec("trap 'echo caught; exit 7' USR1; echo up; while :; do sleep 0.1; done")
    text_until(running.stream(), "up")
    running.signal(signal.SIGUSR1)
    result = running.wait()
    assert (result.stdout, result.exit_code) == ("up\ncaught\n", 7)


def test_a_terminal_can_be_resized(sandbox):
    running = sandbox.exec("stty size; read go; stty size", tty=True, rows=30, cols=100)
    stream = running.stream()
    text_until(stream, "30 100")
    running.resize(41, 132)
    running.write("\n")
    assert "41 132" in "".join(output.text for output in stream)


def test_threads_share_a_sandbox(sandbox):
    with ThreadPoolExecutor(12) as pool:
        outputs = list(pool.map(lambda n: sandbox.run(f"echo {n}").stdout, range(48)))
    assert outputs == [f"{n}\n" for n in range(48)]


async def test_the_blocking_client_works_inside_a_running_loop(sandbox):
    assert [output.text for output in sandbox.exec("printf hi").stream()] == ["hi"]


def test_an_interrupted_run_kills_its_command(sandbox):
    def interrupt():
        eventually(lambda: is_running(sandbox, "interrupted"))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with ThreadPoolExecutor() as pool, pytest.raises(KeyboardInterrupt):
            pool.submit(interrupt)
            sandbox.run("echo $$ > interrupted; exec sleep 100")
    finally:
        signal.signal(signal.SIGUSR1, before)
    eventually(lambda: not is_running(sandbox, "interrupted"))


async def test_a_cancelled_run_kills_its_command(sandbox, client):
    box = await AsyncSandbox.connect(sandbox.id, client=client)
    task = asyncio.create_task(box.run("echo $$ > cancelled; exec sleep 100"))
    await asyncio.to_thread(eventually, lambda: is_running(sandbox, "cancelled"))
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    eventually(lambda: not is_running(sandbox, "cancelled"))


async def test_the_async_client_runs_and_streams_concurrently(sandbox, client):
    box = await AsyncSandbox.connect(sandbox.id, client=client)
    running = await box.exec("echo up; read word; echo $word", interactive=True)
    results = await asyncio.gather(*(box.run(f"echo {n}") for n in range(20)))
    assert [result.stdout for result in results] == [f"{n}\n" for n in range(20)]
    seen = []
    async for output in running.stream():
        seen.append(output.text)
        if len(seen) == 1:
            await running.write("down\n")
    assert seen == ["up\n", "down\n"]


def test_an_async_sandbox_outlives_its_event_loop(sandbox, client):
    box = asyncio.run(AsyncSandbox.connect(sandbox.id, client=client))
    assert [asyncio.run(box.run(f"echo {n}")).stdout for n in (1, 2)] == ["1\n", "2\n"]
