"""The script that signals a command, on each kind of shell, among enough processes that it turns to tools."""

import os
import resource
import signal
import subprocess
import uuid
from contextlib import ExitStack, suppress

import psutil
import pytest

from tests.harness.tools import need
from tests.harness.waiting import eventually
from traforetto.worker.agent.signal_tree import mark_of, marking_script, signal_script

# A limit on processes does not hold for root.
ORDINARY = {"user": 65534, "cwd": "/"} if os.geteuid() == 0 else {}
TREE = "sleep 600 & echo $!; setsid sleep 600 & echo $!; (sleep 600 & echo $!); (setsid sleep 600 & echo $!); wait"
MARK = mark_of(uuid.uuid4().hex)
SHELLS = [("dash", "dash"), ("bash", "bash"), ("busybox", "busybox-static")]

pytestmark = pytest.mark.skipif(not os.path.exists("/proc/self/stat"), reason="needs Linux")


@pytest.fixture(scope="module")
def crowd():
    with ExitStack() as stack:
        others = [
            stack.enter_context(subprocess.Popen(["cat"], stdin=subprocess.PIPE, **ORDINARY))
            for _ in range(101)
        ]
        yield others


@pytest.fixture
def tree(shell):
    """A leader, its child, a child in a session of its own, an orphan and a daemon."""
    options = {"stdout": subprocess.PIPE, "start_new_session": True, **ORDINARY}
    with subprocess.Popen(
        ["sh", "-c", f"{marking_script(MARK)}; {TREE}"], 0, need(*shell), **options
    ) as leader:
        members = [
            psutil.Process(pid) for pid in (leader.pid, *(int(leader.stdout.readline()) for _ in range(4)))
        ]
        try:
            eventually(lambda: all(os.getsid(one.pid) == one.pid for one in members[2::2]))
            yield members
        finally:
            for member in members:
                with suppress(psutil.NoSuchProcess):
                    member.send_signal(signal.SIGKILL)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def run(shell, script, **options):
    return subprocess.run(
        ["sh", "-c", script], 0, need(*shell), capture_output=True, text=True, **ORDINARY, **options
    )


@pytest.mark.parametrize("shell", SHELLS, ids=lambda shell: shell[0])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"env": {"PATH": "/nowhere"}},
        {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NPROC, (1, 1))},
    ],
    ids=["with tools", "without tools", "unable to fork"],
)
def test_it_kills_the_whole_tree_and_nothing_else(crowd, tree, shell, options):
    done = run(shell, signal_script(tree[0].pid, "KILL", MARK), **options)
    assert (done.returncode, done.stderr) == (0, "")
    eventually(lambda: all(map(is_gone, tree)))
    assert [other.poll() for other in crowd] == [None] * len(crowd)


@pytest.mark.parametrize("shell", [SHELLS[0], SHELLS[2]], ids=lambda shell: shell[0])
def test_the_tools_give_each_process_its_parent_group_and_session(crowd, tree, shell):
    functions = signal_script(0, "0").partition("\ncollect\n")[0]
    rows = run(shell, f'{functions}\nby_tools /proc/[0-9]*/stat && echo "$table"').stdout.split()
    for one in tree:
        assert f"{one.pid}:{one.ppid()}:{os.getpgid(one.pid)}:{os.getsid(one.pid)}" in rows
