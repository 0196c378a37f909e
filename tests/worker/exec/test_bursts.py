"""Many commands at once in a slow guest. The test moves the loop's clock, and gives each of the guest's answers."""

import asyncio
import socket
from contextlib import AsyncExitStack
from types import SimpleNamespace

import asyncssh
import pytest

from traforetto.common.api.errors import ApiError
from traforetto.common.tasks import Tasks
from traforetto.worker.exec.commands.shell_supervisor import ShellSupervisor
from traforetto.worker.exec.commands.supervisor import LaunchSpec
from traforetto.worker.exec.scripts import START_SECONDS
from traforetto.worker.ssh.connect import open_ssh
from traforetto.worker.ssh.pool import SshPool

pytestmark = pytest.mark.quick


OPENSSH = SimpleNamespace(builtin_server=False, buffers_output=False)


async def settle():
    for _ in range(50):
        await asyncio.sleep(0)


class Session:
    """A supervising shell's session. It refuses, which is the shortest response."""

    def __init__(self):
        self.answer = asyncio.Event()

    async def read(self):
        await self.answer.wait()
        return "stdout", b"\0traforetto tools\0"

    async def write(self, data):
        pass

    def unread(self, chunks):
        pass

    def close(self):
        pass


class Burst:
    def __init__(self):
        self.now = 0
        self.sessions = []
        self.ssh = SshPool(None, OPENSSH, 5)
        self.ssh.start = self._start
        self._supervisor = ShellSupervisor(self.ssh, Tasks())
        self.commands = [asyncio.create_task(self._reserve(str(n))) for n in range(25)]

    async def go_on(self, seconds):
        self.now += seconds
        await settle()

    async def _start(self, line, window_bytes):
        self.sessions.append(Session())
        return self.sessions[-1]

    async def _reserve(self, name):
        async with self.ssh.responding_within(START_SECONDS):
            return await self._supervisor.reserve(name, LaunchSpec("true"))


@pytest.fixture
async def burst(monkeypatch):
    made = Burst()
    monkeypatch.setattr(asyncio.get_running_loop(), "time", lambda: made.now)
    await settle()
    return made


async def test_no_command_is_late_while_the_guest_answers_those_ahead_of_it(burst):
    for number in range(25):
        assert len(burst.sessions) == min(number + 4, 25)
        await burst.go_on(START_SECONDS / 5)
        burst.sessions[number].answer.set()
        await settle()
    assert [command.result() for command in burst.commands] == [None] * 25


async def test_a_silent_guest_fails_the_whole_queue_at_one_deadline(burst):
    await burst.go_on(START_SECONDS - 1)
    assert not any(command.done() for command in burst.commands)
    await burst.go_on(2)
    assert {command.exception().code for command in burst.commands} == {"guest_unreachable"}


async def test_a_shell_that_hangs_is_late_however_many_others_open(burst):
    for number in range(1, 25):
        burst.sessions[number].answer.set()
        await burst.go_on(START_SECONDS / 10)
    with pytest.raises(ApiError, match="did not answer"):
        burst.commands[0].result()
    assert [command.result() for command in burst.commands[1:]] == [None] * 24


async def test_a_pause_counts_against_nobody_though_an_answer_comes_during_it(burst):
    with burst.ssh.paused():
        burst.sessions[0].answer.set()
        await settle()
        await burst.go_on(10 * START_SECONDS)
    await burst.go_on(START_SECONDS - 1)
    assert not any(command.done() for command in burst.commands[1:])
    await burst.go_on(2)
    assert {command.exception().code for command in burst.commands[1:]} == {"guest_unreachable"}


class Open(asyncssh.SSHServer):
    def begin_auth(self, username):
        return False


async def test_sessions_that_arrive_during_a_login_share_its_connection_and_it_is_closed_with_the_rest():
    key, connections, may_log_in = asyncssh.generate_private_key("ssh-ed25519"), [], asyncio.Event()

    async def connect():
        await may_log_in.wait()
        ours, theirs = socket.socketpair()
        options = {"server_factory": Open, "server_host_keys": [key], "process_factory": lambda _: None}
        server, client = await asyncio.gather(
            asyncssh.run_server(theirs, **options), open_ssh(ours, "guest", host="guest", known_hosts=None)
        )
        await stack.enter_async_context(server)
        connections.append(client)
        return client

    async with AsyncExitStack() as stack:
        ssh = SshPool(connect, OPENSSH, 600)
        may_log_in.set()
        for _ in range(10):
            await ssh.start("sleep")
        may_log_in.clear()
        late = []
        for _ in range(5):
            late.append(asyncio.create_task(ssh.start("sleep")))
            await settle()
        may_log_in.set()
        await asyncio.gather(*late)
        ssh.close()
        await settle()
        assert [connection.is_closed() for connection in connections] == [True, True]
