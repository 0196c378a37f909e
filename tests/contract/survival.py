"""Commands through a worker's death and a lost connection.

The inheriting class supplies `guest`, and `outage`: a context manager inside which the worker does not reach it.
"""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from tests.contract.execs import frames_until_closed, read_until, send, send_input, unique, wait_until_gone
from tests.harness.api import SECRET, stream_of
from tests.harness.waiting import eventually
from traforetto import Client, Sandbox

AWAY = "until [ -e {name}.go ]; do sleep 0.05; done; sleep 0.5"


def numbers(count):
    return b"".join(b"%d\n" % number for number in range(1, count + 1))


def started(guest, command, **body):
    """Once it has printed something."""
    exec_id = guest.start(command, **body)
    assert guest.ok("GET", f"/exec/{exec_id}/frames?wait=60")["frames"]
    return exec_id


def by_sdk(guest):
    client = Client(guest.api.url, jwt_secret=SECRET, client_id="alice", retry_seconds=120)
    return Sandbox.connect(guest.id, client=client)


def outage_of(cluster, worker, how):
    @contextmanager
    def killed_or_stopped():
        worker.stop(how)
        yield
        worker.start()
        cluster.wait_until_registered(worker)

    @contextmanager
    def cut():
        assert worker.cut_connections_to_guests()
        yield

    return cut if how is None else killed_or_stopped


class SurvivalContract:
    lines = 2_000_000

    def test_busy_and_ended_commands_lose_nothing(self, guest, outage):
        name = unique()
        flood = (
            f"for n in 1 2 3; do seq {self.lines} & seq {self.lines // 10} >&2; wait; read -r _; done; exit 7"
        )
        busy = started(guest, flood, interactive=True)
        ending = started(
            guest, f"echo one; {AWAY.format(name=name)}; echo two; echo three >&2; sleep 9 & exit 5"
        )
        signalled = started(guest, "trap 'echo caught; exit 9' USR1; echo up; while :; do sleep 0.1; done")
        guest.sh(f"touch {name}.go")
        for _ in range(3):
            with outage():
                time.sleep(0.7)  # past the sleep in AWAY, so that `ending` ends while nobody follows it
            guest.ok("POST", f"/exec/{busy}/stdin", content=b"\n")

        result = guest.finish(busy)
        assert result.code == 7
        assert result.stdout == numbers(self.lines) * 3 and result.stderr == numbers(self.lines // 10) * 3
        assert [frame["watermark"] for frame in result.frames] == list(range(1, len(result.frames) + 1))
        result = guest.finish(ending)
        assert (result.stdout, result.stderr, result.code) == (b"one\ntwo\n", b"three\n", 5)
        guest.ok("DELETE", f"/exec/{signalled}?signal=USR1")
        result = guest.finish(signalled)
        assert (result.stdout, result.code) == (b"up\ncaught\n", 9)

    def test_input_arrives_once_and_the_client_sees_no_error(self, guest, outage):
        name, box, text = unique(), by_sdk(guest), numbers(self.lines)
        held = f"dd bs=4096 count=100 2>/dev/null; echo >> {name}; {AWAY.format(name=name)}; cat"
        writing, streaming = (
            box.exec(held, interactive=True),
            box.exec(f"seq 5; {AWAY.format(name=name)}; seq 6 9"),
        )
        with ThreadPoolExecutor(3) as threads:
            inline = threads.submit(box.run, held, stdin=text[: 12 << 20])
            written = threads.submit(lambda: (writing.write(text), writing.close_stdin()))
            streamed = threads.submit(lambda: b"".join(output.data for output in streaming.stream()))
            eventually(lambda: guest.run(f"cat {name}").stdout == b"\n\n")
            with outage():
                pass
            guest.sh(f"touch {name}.go")
            written.result()
            assert inline.result().stdout_bytes == text[: 12 << 20]
            assert writing.wait(check=True).stdout_bytes == text
            assert streamed.result() == numbers(9)

    def test_a_terminal_and_its_session_go_on(self, guest, outage):
        name, command = unique(), 'echo up; read -r line; stty size; echo "got $line"; exec sleep 600'
        with guest.socket(command=command, tty="true", session=name, rows=30, cols=100) as socket:
            seen = read_until(socket, b"up\r\n")[-1]["watermark"]
        with outage():
            pass
        with guest.socket(session=name) as socket:
            send(socket, "history", watermark=seen)
            assert json.loads(socket.recv(60)) == {"type": "no_more_history", "watermark": seen}
            send(socket, "resize", terminal={"rows": 40, "cols": 120})
            send_input(socket, b"hi\n")
            assert stream_of(read_until(socket, b"got hi\r\n"), "stdout") == b"hi\r\n40 120\r\ngot hi\r\n"
            send_input(socket, b"\x03")
            assert frames_until_closed(socket)[-1]["exit"]["code"] == 130

    def test_timeouts_hold(self, guest, outage):
        name = unique()
        later = started(guest, f"echo $$ > {name}; echo; sleep 600", timeout_seconds=8)
        due = started(
            guest,
            f"(setsid sh -c 'sleep 5; touch {name}.late' &); echo; sleep 5; touch {name}.late",
            timeout_seconds=2,
        )
        in_time = started(guest, "echo; sleep 1", timeout_seconds=5)
        with outage():
            time.sleep(6)  # past the timeouts of `due` and `in_time`
        outcomes = [guest.finish(one).info for one in (later, due, in_time)]
        assert [(one["exit_code"], one["timed_out"]) for one in outcomes] == [
            (137, True),
            (137, True),
            (0, False),
        ]
        wait_until_gone(guest, name)
        assert guest.run(f"test -e {name}.late").code == 1


class RestartContract:
    """For an `outage` in which the worker is down."""

    def test_the_command_of_a_plain_socket_is_killed(self, guest, outage):
        name = unique()
        with guest.socket(command=f"sleep 600 & echo $! > {name}; echo up; wait") as socket:
            read_until(socket, b"up")
            with outage():
                pass
        wait_until_gone(guest, name)

    def test_output_that_nobody_takes_slows_the_command_within_its_bound(self, guest, outage):
        """A second command, which prints nothing, notes how far the first has come once that stands still."""
        name = unique()
        steps = f"for n in $(seq 40); do head -c 1048576 /dev/zero; echo $n > {name}; done"
        flood = started(guest, f"echo; {AWAY.format(name=name)}; sleep 3; {steps}")
        watch = started(guest, f"echo; {AWAY.format(name=name)}; sleep 6; cat {name} 2>/dev/null || echo 0")
        guest.sh(f"touch {name}.go")
        with outage():
            time.sleep(8)  # past the sleep of `watch`
        assert int(guest.finish(watch).text) <= 2
        assert guest.finish(flood).stdout == b"\n" + bytes(40 << 20)

    def test_a_start_that_a_kill_cuts_off_runs_once(self, guest, outage):
        name, box, stop, ran = unique(), by_sdk(guest), threading.Event(), threading.Semaphore(0)

        def run_many(thread):
            count = 0
            while not stop.is_set():
                assert (
                    box.run(f"cat >> {name}.{thread}; echo {count}", stdin=f"{count + 1}\n").stdout
                    == f"{count}\n"
                )
                count += 1
                ran.release()
            return count

        with ThreadPoolExecutor(4) as threads:
            counts = [threads.submit(run_many, thread) for thread in range(4)]
            try:
                for _ in range(2):
                    while ran.acquire(blocking=False):
                        pass
                    assert all(ran.acquire(timeout=120) for _ in range(12))
                    with outage():
                        pass
            finally:
                stop.set()
        for thread, count in enumerate(counts):
            assert guest.read(f"{name}.{thread}") == numbers(count.result())


def resumable_execs_go_on(guest, meanwhile):
    """`meanwhile` is called while the guest is hibernating."""
    command = 'echo up; read -r line; echo "got $line"; seq 300000'
    fed = started(guest, command, interactive=True, resumable=True)
    terminal = started(guest, "echo up; read -r _; stty size", tty=True, interactive=True, resumable=True)
    killed, name = started(guest, "echo; sleep 600", resumable=True), unique()
    plain = started(guest, f"echo $$ >{name}; (setsid sleep 600 & echo $! >{name}.daemon); echo; sleep 600")
    guest.ok("POST", "/hibernate")
    assert guest.finish(plain).info["state"] == "failed"
    meanwhile()
    with guest.socket(session=terminal) as socket:
        send(socket, "history", watermark=0)
        read_until(socket, b"up\r\n")
        send(socket, "resize", terminal={"rows": 40, "cols": 120})
        send_input(socket, b"\n")
        assert {one["exec_id"] for one in guest.ok("GET", "/exec")["execs"]} == {fed, terminal, killed}
        assert guest.state == "hibernating"
        guest.ok("POST", f"/exec/{fed}/stdin", content=b"it\n")
        assert b"40 120" in stream_of(frames_until_closed(socket), "stdout")
    assert guest.finish(fed).stdout == b"up\ngot it\n" + numbers(300000)
    wait_until_gone(guest, name, f"{name}.daemon")
    guest.ok("POST", "/hibernate")
    guest.ok("DELETE", f"/exec/{killed}?signal=KILL")
    assert guest.finish(killed).code == 137
