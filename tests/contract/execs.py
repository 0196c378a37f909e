"""Commands. The inheriting class supplies a `guest` fixture, which may be shared between tests."""

import base64
import json
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from websockets.exceptions import ConnectionClosedOK, InvalidStatus

from tests.harness.api import error_of, stream_of
from tests.harness.waiting import eventually


def unique():
    return f"t{uuid.uuid4().hex[:10]}"


def frames_until_closed(socket):
    """Fails unless the close is a clean one."""
    frames = [json.loads(message) for message in socket]
    assert socket.close_code == 1000
    return frames


def read_until(socket, wanted):
    frames = []
    while wanted not in stream_of(frames, "stdout"):
        frames.append(json.loads(socket.recv(60)))
    return frames


def send(socket, kind, **fields):
    socket.send(json.dumps({"type": kind, **fields}))


def send_input(socket, data):
    send(socket, "stdin", data=base64.b64encode(data).decode())


def wait_until_gone(guest, *pid_files):
    """A zombie is as good as gone."""
    for name in pid_files:
        check = f'pid=$(cat {name}) && ! grep -sq "^State:[^Z]*$" /proc/$pid/status'
        eventually(lambda check=check: guest.run(check).code == 0)


def daemon(pid_file):
    """A command that leaves a process with no parent, no environment, no open stream and a session of its own."""
    inner = f"echo \\$\\$ >{pid_file}; exec sleep 777"
    start = f'(env -i PATH="$PATH" setsid sh -c "{inner}" </dev/null >/dev/null 2>&1 &)'
    return f"rm -f {pid_file}; {start}; until [ -s {pid_file} ]; do sleep 0.05; done"


def timed_out(guest, command, seconds=5, **body):
    """Runs `command` into its timeout. It must print once it is set up, which takes it milliseconds."""
    result = guest.run(command, timeout_seconds=seconds, **body)
    assert result.stdout
    assert result.info["timed_out"]
    return result


class ExecContract:
    repeats = 200

    def test_streams_and_exit_code_are_kept_apart(self, guest):
        result = guest.run("echo out; echo err >&2; exit 3")
        assert (result.stdout, result.stderr, result.code) == (b"out\n", b"err\n", 3)
        assert result.frames[-1] == {"type": "exit", "exit": {"code": 3}, "watermark": len(result.frames)}
        assert (result.info["state"], result.info["signal"]) == ("exited", None)

    def test_a_list_is_run_as_it_is(self, guest):
        words = ["a b", "$HOME", "'\"", "*", "", "-n", "x\ny", "{}"]
        assert guest.run(["printf", "%s|", *words]).stdout.decode() == "".join(f"{word}|" for word in words)

    def test_a_character_split_across_writes_arrives_whole(self, guest):
        assert guest.run(r"printf '\342\202'; sleep 1; printf '\254'").stdout.decode() == "€"

    def test_binary_output_is_exact_and_spares_its_neighbour(self, guest):
        neighbour = guest.start("sleep 3; echo ok")
        result = guest.run(r"printf 'a\377\000b'")
        assert (result.stdout, result.code) == (b"a\xff\0b", 0)
        result = guest.finish(neighbour)
        assert (result.text, result.code) == ("ok", 0)

    def test_every_short_socket_ends_with_its_output_an_exit_and_a_clean_close(self, guest):
        for _ in range(self.repeats):
            with guest.socket(command="echo hi") as socket:
                assert frames_until_closed(socket) == [
                    {"type": "stdout", "data": "aGkK"},
                    {"type": "exit", "exit": {"code": 0}},
                ]

    def test_a_background_child_lives_on_and_does_not_hold_the_exec(self, guest):
        name = unique()
        result = guest.run(f"sleep 600 & echo $! > {name}; echo up")
        assert (result.text, result.code) == ("up", 0)
        guest.sh(f"kill $(cat {name})")

    def test_a_background_child_may_go_on_printing(self, guest):
        name = unique()
        guest.sh(f"(until [ -e {name}.go ]; do sleep 0.1; done; seq 100000 && touch {name}) &")
        guest.sh(f"touch {name}.go")
        eventually(lambda: guest.run(f"test -e {name}").code == 0)

    def test_no_output_is_lost_when_a_background_child_holds_the_pipe(self, guest):
        for _ in range(5):
            assert len(guest.run("sleep 5 & head -c 3000000 /dev/zero").stdout) == 3_000_000

    @pytest.mark.parametrize("signal", ["TERM", "KILL"])
    def test_a_signal_reaches_the_children_in_any_group(self, guest, signal):
        name = unique()
        exec_id = guest.start(
            f"(sleep 600; touch {name}) & echo $! > {name}.a; setsid sleep 600 & echo $! > {name}.b; echo; wait"
        )
        guest.ok("GET", f"/exec/{exec_id}/frames?wait=30")
        assert guest("DELETE", f"/exec/{exec_id}?signal={signal}").status_code == 204
        assert guest.finish(exec_id).info["signal"] == signal
        wait_until_gone(guest, f"{name}.a", f"{name}.b")
        assert guest.run(f"test -e {name}").code == 1

    @pytest.mark.parametrize("end", ["timeout", "TERM", "KILL"])
    def test_a_kill_reaches_the_commands_daemons_and_no_other_commands(self, guest, end):
        own, other = unique(), unique()
        guest.sh(daemon(other))
        command = f"{daemon(own)}; echo set; sleep 600"
        if end == "timeout":
            timed_out(guest, command)
        else:
            exec_id = guest.start(command)
            guest.ok("GET", f"/exec/{exec_id}/frames?wait=60")
            guest.ok("DELETE", f"/exec/{exec_id}?signal={end}")
        wait_until_gone(guest, own)
        guest.sh(f"grep -q '^State:.*[RSD] ' /proc/$(cat {other})/status && kill $(cat {other})")

    def test_a_timeout_kills_a_command_that_ignores_term(self, guest):
        name = unique()
        command = f"trap '' TERM; echo $$ > {name}.pid; echo set; sleep 15; touch {name}"
        assert timed_out(guest, command).code == 137
        wait_until_gone(guest, f"{name}.pid")
        assert guest.run(f"test -e {name}").code == 1

    def test_death_by_signal_differs_from_the_same_exit_code(self, guest):
        killed, exited = guest.run("kill -s KILL $$"), guest.run("exit 137")
        assert (killed.code, killed.info["signal"]) == (137, "KILL")
        assert (exited.code, exited.info["signal"]) == (137, None)

    def test_input_is_at_its_end_by_default(self, guest):
        assert guest.sh("wc -c") == "0"

    def test_50_mib_of_input_in_the_body(self, guest):
        assert guest.sh("wc -c", stdin=base64.b64encode(bytes(50 * 2**20)).decode()) == "52428800"

    def test_50_mib_of_input_by_the_stdin_route(self, guest):
        exec_id = guest.start("sleep 1; wc -c", interactive=True)
        guest.ok("POST", f"/exec/{exec_id}/stdin", content=bytes(50 * 2**20 - 1))
        guest.ok("POST", f"/exec/{exec_id}/stdin?eof=true", content=b"x")
        assert guest.finish(exec_id).text == "52428800"
        assert error_of(guest("POST", f"/exec/{exec_id}/stdin", content=b"x")) == (409, "stdin_closed")

    def test_input_that_is_never_read_does_not_hold_the_exec(self, guest):
        assert guest.sh("echo done", stdin=base64.b64encode(bytes(8 * 2**20)).decode()) == "done"

    def test_one_idempotency_key_runs_once(self, guest):
        name = unique()
        options = {"json": {"command": f"echo x >> {name}"}, "headers": {"Idempotency-Key": name}}
        with ThreadPoolExecutor(4) as threads:
            answers = list(threads.map(lambda _: guest.ok("POST", "/exec?wait=30", **options), range(4)))
        assert len({answer["exec_id"] for answer in answers}) == 1
        assert guest.sh(f"cat {name}") == "x"
        options["json"] = {"command": "true"}
        assert error_of(guest("POST", "/exec", **options)) == (409, "idempotency_conflict")

    def test_env_values_are_exact(self, guest):
        value = "a  b'c\"$d\n`e`\\ é\n"
        assert guest.run('printf %s "$V"', env={"V": value}).stdout.decode() == value
        assert guest.sh("echo $UID", env={"UID": "x", "PATH": "/nowhere"}) == "x"

    def test_no_name_in_env_touches_the_script_that_starts_the_command(self, guest):
        names = [
            "log",
            "p",
            "tf_lane",
            "OPTIND",
            "IFS",
            "UID",
            "PPID",
            "SHELLOPTS",
            "BASHOPTS",
            "RANDOM",
            "LINENO",
        ]
        names += [
            "_",
            "SHLVL",
            "ENV",
            "PS4",
            "CDPATH",
            "HOME",
            "LC_ALL",
            "TMPDIR",
            "POSIXLY_CORRECT",
            "GROUPS",
        ]
        result = guest.run(["env"], env=dict.fromkeys(names, "a b"))
        assert (result.stderr, result.code) == (b"", 0)
        assert {f"{name}=a b" for name in names} <= set(result.text.split("\n"))

    def test_a_value_is_refused_if_linux_would_refuse_it(self, guest):
        assert guest.sh("echo ${#V}", env={"V": "x" * 131_069}) == "131069"
        refused = guest("POST", "/exec", json={"command": "true", "env": {"V": "é" * 65_535}})
        assert error_of(refused) == (400, "invalid_request") and "131,070 bytes" in refused.text

    def test_a_signal_has_the_guests_number(self, guest):
        result = guest.run("kill -s USR1 $$")
        assert (result.code, result.info["signal"]) == (138, "USR1")

    def test_a_command_may_end_its_whole_group_and_reopen_its_streams(self, guest):
        result = guest.run("echo one; echo two >/dev/stderr; echo three >/dev/stdout; kill -KILL -$$")
        assert (result.stdout, result.stderr, result.code) == (b"one\nthree\n", b"two\n", 137)

    def test_binary_output_that_ends_like_a_mark_is_not_held_back(self, guest):
        with guest.socket(command=r"printf 'a\377'; read -r _", interactive="true") as socket:
            read_until(socket, b"a\xff")

    def test_a_backspace_takes_a_whole_character(self, guest):
        with guest.socket(command='echo up; read -r line; printf "<%s>" "$line"', tty="true") as socket:
            read_until(socket, b"up")
            send_input(socket, "é\x7fa\n".encode())
            assert stream_of(frames_until_closed(socket), "stdout").endswith(b"<a>")

    def test_a_socket_is_as_orchards_clients_expect(self, guest):
        name, command = unique(), "read -r _; stty size; head -c 300000 /dev/zero"
        with guest.socket(command=command, tty="true", rows=0, cols=0, wait=60, session=name) as socket:
            send(socket, "resize", terminal={"rows": 0, "cols": 0})
            send_input(socket, b"\n")
            messages = list(socket)
        assert max(map(len, messages)) <= 32_768
        assert stream_of(map(json.loads, messages), "stdout") == b"\r\n24 80\r\n" + bytes(300_000)
        with pytest.raises(InvalidStatus) as refusal, guest.socket(command="echo other", session=name):
            pass
        assert refusal.value.response.status_code == 409
        with guest.socket(command=command, session=name) as socket:
            send(socket, "history", watermark=len(messages) - 1)
            assert frames_until_closed(socket)[0]["exit"] == {"code": 0}

    def test_a_write_that_is_made_again_with_its_key_adds_only_what_it_lacked(self, guest):
        exec_id = guest.start("cat", interactive=True)
        for key, content, eof in [
            ("a", b"12", 0),
            ("b", b"x", 0),
            ("a", b"123", 0),
            ("c", b".", 1),
            ("c", b".", 1),
        ]:
            guest.ok(
                "POST", f"/exec/{exec_id}/stdin?eof={eof}", content=content, headers={"Idempotency-Key": key}
            )
        assert guest.finish(exec_id).stdout == b"12x3."

    def test_leaving_a_plain_socket_kills_a_command_that_does_not_read_its_input(self, guest):
        name = unique()
        with guest.socket(command=f"echo $$ > {name}; echo up; sleep 600", interactive="true") as socket:
            read_until(socket, b"up")
            send_input(socket, bytes(8 * 2**20))
            socket.close_timeout = 1
        wait_until_gone(guest, name)

    def test_the_default_workdir_is_home_and_relative_ones_start_there(self, guest):
        name = unique()
        home = guest.sh(f'mkdir -- "-{name} x" && echo "$HOME"')
        assert guest.sh("pwd") == home
        assert guest.sh("pwd", workdir=f"-{name} x") == f"{home}/-{name} x"

    def test_a_missing_workdir_is_named_and_nothing_runs(self, guest):
        name = unique()
        refused = guest("POST", "/exec", json={"command": f"touch ~/{name}", "workdir": "/no/such"})
        assert error_of(refused) == (400, "invalid_workdir")
        assert "/no/such" in refused.json()["error"]["message"]
        with guest.socket(command=f"touch ~/{name}", workdir="/no/such") as socket:
            (frame,) = frames_until_closed(socket)
        assert frame["type"] == "error" and "/no/such" in frame["error"]
        assert guest.run(f"test -e {name}").code == 1

    def test_a_missing_program_is_named(self, guest):
        refused = guest("POST", "/exec", json={"command": ["no-such-program"]})
        assert error_of(refused) == (400, "command_not_found")
        assert guest.run("no-such-program").code == 127

    def test_25_commands_run_side_by_side(self, guest):
        """Each waits for all the others, so this ends only if none is queued."""
        name = unique()
        guest.sh(f"mkdir {name}; mkfifo {name}/.gate")
        meet = (
            "cd {name}; exec 3<>.gate; : > {n}; set -- *; "
            '[ $# -lt 25 ] || printf "%s\\n" * >&3; read -r _ <&3; echo {n}'
        )
        with ThreadPoolExecutor(25) as threads:
            started = list(
                threads.map(
                    lambda n: guest.start(meet.format(name=name, n=n), timeout_seconds=300), range(25)
                )
            )
        results = [guest.finish(exec_id) for exec_id in started]
        assert [(result.code, result.text) for result in results] == [(0, str(n)) for n in range(25)]

    def test_a_mebibyte_of_arguments_and_a_long_script(self, guest):
        words = ["x'" * 32768] * 16
        assert guest.run(["printf", "%s", *words]).stdout.decode() == "".join(words)
        result = guest.run(f": {'x' * 300_000}; cat; echo $#", stdin=base64.b64encode(b"in ").decode())
        assert result.text == "in 0"

    def test_a_terminal_has_its_size_and_follows_a_resize(self, guest):
        command = "stty size; read line; stty size; test -t 0 && test -t 2 && echo got $line > /dev/tty"
        with guest.socket(command=command, tty="true", stdin="true", rows=30, cols=100) as socket:
            read_until(socket, b"30 100")
            send(socket, "resize", terminal={"rows": 40, "cols": 120})
            send_input(socket, b"hi\n")
            frames = frames_until_closed(socket)
        assert b"40 120\r\ngot hi" in stream_of(frames, "stdout")
        assert frames[-1] == {"type": "exit", "exit": {"code": 0}}

    def test_every_reader_of_a_terminal_without_input_comes_to_its_end(self, guest):
        """The first Ctrl-D only ends the unfinished line."""
        command = "cat >/dev/null; cat; echo over"
        result = guest.run(command, tty=True, stdin=base64.b64encode(b"no newline").decode())
        assert result.code == 0 and result.stdout.endswith(b"over\r\n")

    def test_control_c_on_a_terminal_interrupts(self, guest):
        with guest.socket(command="echo up; exec sleep 600", tty="true", interactive="true") as socket:
            read_until(socket, b"up")
            send_input(socket, b"\x03")
            assert frames_until_closed(socket)[-1]["exit"]["code"] == 130

    def test_a_socket_carries_input_and_env_and_an_empty_frame_ends_the_input(self, guest):
        with guest.socket(command='cat; echo "$K"', interactive="true", **{"env[K]": "v &="}) as socket:
            send_input(socket, b"\xff\0")
            send(socket, "stdin")
            assert stream_of(frames_until_closed(socket), "stdout") == b"\xff\0v &=\n"

    def test_leaving_a_plain_socket_kills_the_command(self, guest):
        name = unique()
        with guest.socket(command=f"sleep 600 & echo $! > {name}; echo up; wait") as socket:
            read_until(socket, b"up")
        wait_until_gone(guest, name)

    def test_a_session_outlives_its_socket_and_replays_what_was_missed(self, guest):
        name = unique()
        command = f"echo one; read a; echo $a; touch {name}; read b; echo $b"
        with guest.socket(command=command, session=name, interactive="true") as socket:
            seen = read_until(socket, b"one")[-1]["watermark"]
            send(socket, "ack", watermark=seen)
            send_input(socket, b"two\n")
            send(socket, "detach")
            with pytest.raises(ConnectionClosedOK):
                read_until(socket, b"never")
        eventually(lambda: guest.run(f"test -e {name}").code == 0)
        with guest.socket(session=name) as socket:
            send(socket, "history", watermark=seen)
            replayed = [json.loads(socket.recv(60)) for _ in range(2)]
            assert stream_of(replayed, "stdout") == b"two\n"
            assert replayed[-1] == {"type": "no_more_history", "watermark": seen + 1}
            send_input(socket, b"three\n")
            assert [frame["watermark"] for frame in frames_until_closed(socket)] == [seen + 2, seen + 3]
        with guest.socket(session=name) as socket:
            send(socket, "history")
            frames = frames_until_closed(socket)
        assert stream_of(frames, "stdout") == b"one\ntwo\nthree\n"
        assert [frame["type"] for frame in frames[-2:]] == ["exit", "no_more_history"]

    def test_closing_a_session_kills_it_and_frees_its_name(self, guest):
        name = unique()
        with guest.socket(command=f"echo $$ > {name}; echo up; sleep 600", session=name) as socket:
            read_until(socket, b"up")
            send(socket, "close")
            frames_until_closed(socket)
        wait_until_gone(guest, name)
        with guest.socket(command="echo again", session=name) as socket:
            assert stream_of(frames_until_closed(socket), "stdout") == b"again\n"
