"""A terminal's size across a lost connection. The supervisor is a fake, so that each moment can be chosen."""

import asyncio
from types import SimpleNamespace

import pytest

from traforetto.common.tasks import Tasks
from traforetto.worker.exec.commands.command import Command
from traforetto.worker.exec.commands.supervisor import CommandHandle

pytestmark = pytest.mark.quick


class Attachment:
    outcome, outgrew = None, False

    def __init__(self):
        self.size = None
        self.lost = asyncio.Event()
        self.size_at_first_input = asyncio.get_running_loop().create_future()

    async def resize(self, rows, cols):
        await asyncio.sleep(0.01)  # under OpenSSH it is a script of its own
        self.size = rows, cols

    async def feed(self, journal):
        self.size_at_first_input.set_result(self.size)

    async def read(self):
        await self.lost.wait()

    def stored(self, stdout, stderr):
        pass

    def close(self):
        pass


@pytest.fixture
async def followed():
    """A command that an earlier worker began, and the function that lets it attach."""
    offered, awake, tasks = asyncio.Queue(), asyncio.Event(), Tasks()
    awake.set()
    pacer = SimpleNamespace(metered=lambda work, *arguments: work(*arguments))
    ssh = SimpleNamespace(awake=awake, budget=SimpleNamespace(pacer=pacer))
    supervisor = SimpleNamespace(
        ssh=ssh, tasks=tasks, claim=lambda handle: None, attach=lambda *_: offered.get()
    )
    command = Command(supervisor, object(), CommandHandle(name="exec", pid=1))
    tasks.spawn(command.read())

    async def attach():
        offered.put_nowait(attachment := Attachment())
        await attachment.size_at_first_input
        return attachment

    yield command, attach
    await tasks.close()


async def test_input_does_not_overtake_a_resize_that_came_before_the_connection(followed):
    command, attach = followed
    await command.resize(40, 120)
    assert (await attach()).size_at_first_input.result() == (40, 120)


async def test_a_resize_on_a_connection_that_was_lost_unnoticed_is_made_again(followed):
    command, attach = followed
    first = await attach()
    await command.resize(40, 120)
    first.lost.set()
    assert (await attach()).size_at_first_input.result() == (40, 120)
