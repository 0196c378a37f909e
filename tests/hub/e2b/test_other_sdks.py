"""The asynchronous SDK, the code interpreter, JavaScript's, and an older release."""

import asyncio
import os
import subprocess
import sys
from pathlib import Path

import e2b_code_interpreter
import pytest
from e2b import AsyncSandbox, AsyncTemplate, AsyncVolume, FilesystemEventType, PtySize, TimeoutException

from tests.harness.tools import cached_tool


async def test_the_asynchronous_sdk():
    await AsyncTemplate.build(AsyncTemplate().from_base_image().run_cmd("echo built >mark"), "async")
    volume, events, shown = await AsyncVolume.create("async"), asyncio.Queue(), []
    await volume.write_file("/in", "volume")
    async with await AsyncSandbox.create("async", volume_mounts={"/data": volume}) as box:
        assert (await box.commands.run("cat mark /data/in")).stdout == "built\nvolume"
        watch = await box.files.watch_dir("~", events.put_nowait)
        await box.files.write("new", "text", gzip=True)
        first = await asyncio.wait_for(events.get(), 60)
        assert (first.name, first.type, await box.files.read("new")) == (
            "new",
            FilesystemEventType.CREATE,
            "text",
        )
        await watch.stop()
        terminal = await box.pty.create(PtySize(rows=10, cols=40), shown.append)
        await box.pty.send_stdin(terminal.pid, b"stty size; exit\n")
        await terminal.wait()
        assert b"10 40" in b"".join(shown)
        assert await box.pause() and await (await box.connect()).is_running()
    assert await AsyncVolume.destroy(volume.volume_id) and await AsyncTemplate.delete("async")


def test_the_code_interpreter():
    with e2b_code_interpreter.Sandbox.create() as box:
        ran = box.run_code("import os; x = 1; print(os.getcwd()); os.environ['A']", envs={"A": "a"})
        assert (ran.logs.stdout, ran.text, ran.execution_count) == (["/home/user\n"], "a", 1)
        assert box.run_code("x / 0").error.name == "ZeroDivisionError"
        assert box.run_code("class A:\n  def _repr_html_(self): return '<b>'\nA()").results[0].html == "<b>"
        box.run_code("x = 2")
        with pytest.raises(TimeoutException):
            box.run_code("while True: pass", timeout=2)
        assert box.run_code("x").text == "2"
        context = box.create_code_context(cwd="/tmp")
        assert box.run_code("y = 1; __import__('os').getcwd()", context=context).text == "/tmp"
        box.restart_code_context(context)
        assert box.run_code("y", context=context).error.name == "NameError"
        assert len(box.list_code_contexts()) == 2
        box.remove_code_context(context)
        with pytest.raises(Exception, match="no such context"):
            box.run_code("1", context=context)
        box.run_code("kept=yes", language="bash")
        assert box.run_code("echo $kept", language="bash").logs.stdout == ["yes\n"]


async def test_the_asynchronous_code_interpreter():
    async with await e2b_code_interpreter.AsyncSandbox.create() as box:
        await box.run_code("x = 20")
        assert (await box.run_code("x + 1")).text == "21"


def test_javascript(tmp_path):
    (tmp_path / "node_modules").symlink_to(cached_tool("e2b-js/node_modules"))
    (tmp_path / "program.mjs").write_bytes(Path(__file__).with_name("program.mjs").read_bytes())
    command = [cached_tool("node/bin/node"), "program.mjs"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=150)
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr


def test_an_older_release():
    env = os.environ | {"PYTHONPATH": str(cached_tool("e2b-old"))}
    command = [sys.executable, "-P", "-S", Path(__file__).with_name("older_program.py")]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=150)
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr
