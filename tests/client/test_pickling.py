import asyncio
import multiprocessing
import operator
import pickle

import pytest

from traforetto import AsyncSandbox, Sandbox, errors

pytestmark = pytest.mark.quick


def test_a_sandbox_its_execs_results_and_errors_cross_to_another_process(client):
    with (
        Sandbox.create(client=client, auto_renew=True) as box,
        multiprocessing.get_context("spawn").Pool(1) as pool,
    ):
        running = box.exec("echo later")
        assert pool.map(operator.methodcaller("run", "echo hi"), [box])[0].stdout == "hi\n"
        assert pool.map(operator.methodcaller("wait"), [running])[0].stdout == "later\n"
        with pytest.raises(errors.CommandError) as failure:
            pool.map(operator.methodcaller("run", "exit 3", check=True), [box])
        assert failure.value.result.exit_code == 3
        with pytest.raises(errors.PathNotFoundError) as missing:
            pool.map(operator.methodcaller("read", "absent"), [box.files])
        assert missing.value.code == "file_not_found"


def test_the_asynchronous_one_can_be_pickled_too(client, sandbox):
    pickled = pickle.dumps(asyncio.run(AsyncSandbox.connect(sandbox.id, client=client)))
    assert asyncio.run(pickle.loads(pickled).run("echo hi")).stdout == "hi\n"
