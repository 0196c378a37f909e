"""Both engines. A `process` guest can use this environment's Jupyter, matplotlib and pandas."""

import base64
import os
import sys

import pytest

from tests.harness.waiting import eventually
from traforetto import AsyncSandbox, Client, Sandbox, errors


@pytest.fixture(scope="module", params=["plain", "jupyter"])
def notebook(request, open_cluster, tmp_path_factory):
    env = {"PATH": f"{os.path.dirname(sys.executable)}:/usr/bin:/bin"}
    with Sandbox.create(virtualization="process", env=env, client=Client(open_cluster.url)) as box:
        if request.param == "plain":
            box.files.write("jupyter_client.py", "raise ImportError")
        in_kernel = box.run_code("'ipykernel' in __import__('sys').modules").value
        assert in_kernel == str(request.param == "jupyter")
        yield box


def test_state_output_values_and_errors(notebook):
    first = notebook.run_code("import os, sys\nx = 20\nprint('é'); print('no', file=sys.stderr)\nx + 1")
    assert (first.stdout, first.stderr, first.value, first.error) == ("é\n", "no\n", "21", None)
    failed = notebook.run_code("def f():\n    return x / 0\nx += 1\nf()")
    assert (failed.error.name, failed.error.value) == ("ZeroDivisionError", "division by zero")
    assert "x / 0" in failed.error.traceback and "traforetto_" not in failed.error.traceback
    assert failed.execution_count == first.execution_count + 1
    assert notebook.run_code("x = (").error.name == "SyntaxError"
    assert notebook.run_code("import asyncio\nawait asyncio.sleep(0, x)").value == "21"
    assert notebook.run_code("if x:\n    !echo hi").stdout.strip() == "hi"
    assert notebook.run_code("x;").value is None
    assert notebook.run_code("os.environ['A']", env={"A": "it's"}).value == '"it\'s"'
    assert notebook.run_code("'A' in os.environ").value == "False"
    assert len(notebook.run_code("print('x' * 3_000_000)").stdout) == 3_000_001


def test_charts_and_tables(notebook):
    plot = "import matplotlib.pyplot as plt\nplt.plot([1, 2])\nplt.show()\nplt.bar([1], [2]);"
    charts = notebook.run_code(plot).results
    assert [base64.b64decode(chart["image/png"])[:4] for chart in charts] == [b"\x89PNG"] * 2
    [table] = notebook.run_code("import pandas\npandas.DataFrame({'a': [7]})").results
    assert "<td>7</td>" in table["text/html"]


def test_an_interrupt_and_a_timeout_keep_the_state(notebook):
    running = notebook.start_code("import time\nkept = 1\nprint('go', flush=True)\ntime.sleep(600)")
    assert next(running.events())["text"].startswith("go")
    running.interrupt()
    assert running.wait().error.name == "KeyboardInterrupt"
    busy = "more = kept + 1\nprint('set', flush=True)\nwhile True: pass"
    assert eventually(lambda: (ran := notebook.run_code(busy, timeout_seconds=2)).stdout and ran).timed_out
    assert notebook.run_code("more").value == "2"


def test_contexts_are_apart_and_one_that_died_starts_anew(notebook):
    notebook.contexts.start("other", workdir="/tmp", env={"WHO": "other"})
    ask = "import os; (os.getcwd(), os.environ['WHO'], 'mine' in dir())"
    assert notebook.run_code(f"mine = 1; {ask}", context="other").value == "('/tmp', 'other', True)"
    assert notebook.run_code("mine").error.name == "NameError"
    assert notebook.run_code("os._exit(1)", context="other").error.name == "ContextEnded"
    assert notebook.run_code(ask, context="other").value == "('/tmp', 'other', False)"
    assert [context.name for context in notebook.contexts.list()] == ["default", "other"]
    notebook.contexts.delete("other")
    with pytest.raises(errors.NotFoundError):
        notebook.contexts.delete("other")
    with pytest.raises(errors.InvalidRequestError, match="no Jupyter kernel for r"):
        notebook.contexts.start("r", language="r")


async def test_in_a_container_with_only_python(client):
    async with await AsyncSandbox.create(client=client, memory_mib=128) as box:
        ran = await box.run_code("import os; os.system('echo from a child')")
        assert (ran.stdout, ran.value) == ("from a child\n", "0")
        assert (await box.run_code("input()")).error.name == "EOFError"
        stuck = "import signal; signal.signal(2, signal.SIG_IGN)\nprint('set', flush=True)\nwhile True: pass"
        for _ in range(10):  # on a busy machine its time can run out before it is stuck
            if (ran := await box.run_code(stuck, timeout_seconds=1)).stdout:
                break
        assert ran.stdout and ran.timed_out
        await box.run_code("pass")  # it waits for the stuck one, and ends with it
        assert (await box.run_code("'signal' in dir()")).value == "False"
        await box.run("rm /usr/bin/python3", user="root", check=True)
        with pytest.raises(errors.InvalidRequestError, match="no python3"):
            await box.contexts.start()
        with pytest.raises(errors.InvalidRequestError, match="python3"):
            await box.files.watch(".")
