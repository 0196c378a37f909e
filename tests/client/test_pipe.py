import os

import pytest

from tests.harness.api import SECRET
from tests.harness.waiting import eventually
from traforetto import AsyncPipe, AsyncSandbox, Client, errors

pytestmark = pytest.mark.quick


@pytest.fixture
async def sandbox(cluster):
    async with await AsyncSandbox.create(
        client=Client(cluster.url, jwt_secret=SECRET, client_id="alice")
    ) as made:
        yield made


async def test_it_carries_both_ways_and_tells_the_ending(sandbox):
    data, echoed = os.urandom(200_000), b""
    async with await AsyncPipe.open(sandbox, f"head -c {len(data)}; exit 3") as pipe:
        await pipe.write(data)
        while (output := await pipe.read()) is not None:
            echoed += output.data
    assert (echoed, pipe.ending.exit_code, pipe.is_open) == (data, 3, False)


async def test_a_list_of_one_word_is_not_read_by_a_shell(sandbox):
    async with await AsyncPipe.open(sandbox, ["echo hi"]) as pipe:
        while await pipe.read():
            pass
    assert pipe.ending.exit_code == 127


async def test_leaving_kills_the_command_and_a_deleted_sandbox_is_named(sandbox, cluster):
    async with await AsyncPipe.open(sandbox, "echo; sleep 600") as pipe:
        await pipe.read()
        assert len(await sandbox.execs()) == 1
    eventually(lambda: cluster.api.ok("GET", f"/sandboxes/{sandbox.id}/exec")["execs"] == [])
    await sandbox.delete()
    with pytest.raises(errors.SandboxNotFoundError):
        await AsyncPipe.open(sandbox, "true")
