"""Shells that keep their state. The inheriting class supplies a `guest` fixture."""

import base64
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.contract.execs import daemon, timed_out, unique, wait_until_gone
from tests.harness.api import error_of, stream_of
from tests.harness.waiting import eventually


def started_in(guest, shell, command):
    exec_id = guest.start(f"echo begun; {command}", shell_id=shell)
    eventually(lambda: stream_of(guest.ok("GET", f"/exec/{exec_id}/frames")["frames"], "stdout"))
    return exec_id


def is_running(guest, pid):
    return guest.run(f"kill -0 {pid} && ! grep -q ') Z' /proc/{pid}/stat").code == 0


class ShellContract:
    @pytest.fixture
    def shell(self, guest):
        shell_id = guest.ok("POST", "/shells", json={"env": {"KEPT": "yes"}})["shell_id"]
        yield shell_id
        guest("DELETE", f"/shells/{shell_id}")

    def test_a_shell_keeps_its_folder_variables_and_functions(self, guest, shell):
        guest.sh("cd /tmp; count=1; next() { count=$((count + 1)); }", shell_id=shell)
        result = guest.run("next; printf %s $count$KEPT; pwd >&2; (exit 7)", shell_id=shell)
        assert (result.stdout, result.stderr, result.code) == (b"2yes", b"/tmp\n", 7)
        assert guest.sh(["printf", "%s", "$count ' \n*"], shell_id=shell) == "$count ' \n*"
        data = bytes(range(256)) * 2000
        assert guest.run("cat", shell_id=shell, stdin=base64.b64encode(data).decode()).stdout == data
        assert guest.sh("cat; cat <<END\n$count\nEND", shell_id=shell) == "2"
        assert guest.sh("echo ${count-none}") == "none"

    @pytest.mark.parametrize("command", ["if then", "echo 'open", "echo ${absent?}", "no-such-program", "("])
    def test_a_mistake_fails_only_its_own_command(self, guest, shell, command):
        guest.sh("KEPT=changed", shell_id=shell)
        result = guest.run(command, shell_id=shell, timeout_seconds=60)
        assert result.code not in (0, 137) and result.stderr
        assert guest.sh("echo $KEPT", shell_id=shell) == "changed"

    def test_a_background_job_neither_holds_a_command_nor_mixes_with_the_next(self, guest, shell):
        job = guest.sh("(sleep 1; while echo noise; do sleep 0.05; done) & echo $!", shell_id=shell).split()[
            0
        ]
        assert guest.sh("sleep 2; echo mine", shell_id=shell) == "mine"
        assert is_running(guest, job)

    def test_commands_take_turns(self, guest, shell):
        with ThreadPoolExecutor(4) as pool:
            seen = pool.map(lambda _: guest.sh("n=$((n + 1)); sleep 0.1; echo $n", shell_id=shell), range(4))
        assert sorted(seen) == ["1", "2", "3", "4"]

    def test_a_shell_that_has_exited_says_so(self, guest, shell):
        first = started_in(guest, shell, "sleep 2; exit 3")
        waiting = guest("POST", "/exec?wait=60", json={"command": "true", "shell_id": shell})
        assert guest.finish(first).code == 3
        assert waiting.status_code == 409 or waiting.json()["exit_code"] == 1
        assert error_of(guest("POST", "/exec", json={"command": "true", "shell_id": shell})) == (
            409,
            "shell_ended",
        )
        guest.ok("DELETE", f"/shells/{shell}")
        assert error_of(guest("DELETE", f"/shells/{shell}")) == (404, "shell_not_found")


class BashContract(ShellContract):
    @pytest.mark.parametrize(
        "command",
        ["sleep 600", "while :; do :; done", "while :; do sleep 600 | cat; done", "sleep 600 & wait"],
    )
    def test_a_timeout_ends_the_command_and_spares_the_shell_and_its_jobs(self, guest, shell, command):
        job, never = guest.sh("sleep 600 & echo $!", shell_id=shell), unique()
        timed_out(guest, f"KEPT=changed; echo set; {command}; touch {never}", shell_id=shell)
        assert guest.sh(f"echo $KEPT; [ ! -e {never} ]", shell_id=shell) == "changed"
        assert is_running(guest, job)
        guest.ok("DELETE", f"/shells/{shell}")
        eventually(lambda: not is_running(guest, job))

    def test_a_timeout_ends_the_commands_daemons_and_not_those_of_earlier_ones(self, guest, shell):
        own, earlier = unique(), unique()
        guest.sh(daemon(earlier), shell_id=shell)
        timed_out(guest, f"{daemon(own)}; echo set; sleep 600", shell_id=shell)
        wait_until_gone(guest, own)
        assert is_running(guest, f"$(cat {earlier})")
        guest.sh(f"kill $(cat {earlier})", shell_id=shell)

    def test_an_interrupt_that_comes_after_its_command_has_ended_spares_the_next(self, guest, shell):
        guest.sh(f"kill -s USR2 {guest.sh('echo $$', shell_id=shell)}")
        assert guest.sh("echo $KEPT", shell_id=shell) == "yes"

    def test_a_signal_reaches_the_command_and_skips_the_rest(self, guest, shell):
        inner = "sh -c 'trap \"echo caught; exit\" TERM; echo ready; while :; do sleep 0.1; done'; echo after"
        exec_id = guest.start(inner, shell_id=shell)
        guest.ok("GET", f"/exec/{exec_id}/frames?wait=60")
        guest.ok("DELETE", f"/exec/{exec_id}")
        result = guest.finish(exec_id)
        assert (result.text.split(), result.code) == (["ready", "caught"], 143)
        assert guest.sh("echo $KEPT", shell_id=shell) == "yes"
