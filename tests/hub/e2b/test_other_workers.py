"""The gateway, and functions, in front of workers that are not root, and of a VM."""

import pytest
from e2b import PtySize, Sandbox

from tests.harness.apps import App
from tests.harness.cluster import Cluster
from tests.harness.vm_image import vm_images_dir
from tests.storage.conftest import as_user  # noqa: F401

pytestmark = pytest.mark.timeout(900)


@pytest.fixture(scope="module", params=["subordinate", "single", "qemu"])
def fleet(request, tmp_path_factory, as_user):  # noqa: F811
    driver = "qemu" if request.param == "qemu" else "container"
    with Cluster(tmp_path_factory.mktemp(request.param), default_virtualization=driver) as cluster:
        if driver == "qemu":
            cluster.add_worker(drivers="qemu", qemu_images_dir=vm_images_dir(), qemu_acceleration="off")
        else:
            cluster.add_worker(**as_user(request.param))
        cluster.has_root = request.param != "single"
        yield cluster


def test_commands_files_terminals_and_a_pause(fleet):
    with Sandbox.create(request_timeout=300) as box:
        box.files.write("in/note", "text")
        assert box.commands.run("echo $(whoami) $PWD $(cat in/note)").stdout == "user /home/user text\n"
        assert [(one.name, one.owner) for one in box.files.list("in")] == [("note", "user")]
        if fleet.has_root:
            assert box.commands.run("whoami", user="root").stdout == "root\n"
        terminal, shown = box.pty.create(PtySize(rows=10, cols=40), timeout=0), []
        box.pause()
        box.connect().pty.send_stdin(terminal.pid, b"stty size; exit\n")
        terminal.wait(on_pty=shown.append)
        assert b"10 40" in b"".join(shown)


def test_a_function(gateway):
    app = App([gateway])
    app.serve(
        "f",
        "def handler(ctx):\n print('said')\n return [ctx.kv.collection('c').increment('n'), ctx.request.body]",
    )
    assert [app.visit("/f", "POST", json="é" * 99_999).json() for _ in range(2)] == [
        [n, "é" * 99_999] for n in (1, 2)
    ]
    assert [run["logs"] for run in app.runs("f")] == ["said\n"] * 2
