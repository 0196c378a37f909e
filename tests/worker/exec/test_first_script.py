"""A warm guest's first command or script uses what was opened ahead, and must act as any later one does."""

import base64

import pytest

from tests.harness.api import error_of
from tests.harness.cluster import Cluster
from tests.harness.stand_ins.stand_in import StandIn
from tests.harness.waiting import eventually
from traforetto.worker.drivers.vm.cli.driver import DEFAULT_IMAGE

ODD = "a  }; b'c\"$d\n{"
WAITING_SHELLS = (
    r"for f in /proc/[0-9]*/cmdline; do tr '\0' ' ' <$f; echo; done 2>&- | grep -cx '/bin/sh -s '"
)


@pytest.fixture(scope="module", params=["container", "vetu"])
def warm(request, tmp_path_factory):
    image = "host" if request.param == "container" else DEFAULT_IMAGE
    options = {
        "config": f'[[pool]]\nimage = "{image}"\nmin_count = 1\n',
        "default_virtualization": request.param,
    }
    with Cluster(tmp_path_factory.mktemp("first"), **options) as cluster:

        def create(**body):
            eventually(lambda: cluster.warm() == 1, 90)
            box = cluster.api.create(**body)
            assert box.created["start_type"] == "warm"
            return box

        if request.param == "container":
            cluster.add_worker(max_warm_guests=1, cpu_cores=1, memory_mib=512)
            yield create
        else:
            with StandIn("vetu", tmp_path_factory.mktemp("vetu")) as tool:
                worker = cluster.add_worker(**tool.worker_settings() | {"max_warm_guests": 1, "cpu_cores": 1})
                yield create
                worker.stop()


@pytest.mark.parametrize(
    "body",
    [
        {"command": 'printf %s "$V $0 $#"; cat; nosuch; exit 3', "env": {"V": ODD}, "workdir": "/tmp"},
        {"command": ["cat"], "stdin": base64.b64encode(b"exit 7\n").decode()},
        {"command": "kill -s KILL $$"},
        {"command": f": {'x' * 200_000}; echo long"},
        {"command": "test -t 0", "tty": True},
    ],
    ids=["text", "input", "signal", "long", "terminal"],
)
def test_the_first_exec_gives_what_the_second_does_and_leaves_no_shell(warm, body):
    with warm() as box:
        first, second = (box.run(**body) for _ in range(2))
        assert (first.stdout, first.stderr, first.code) == (second.stdout, second.stderr, second.code)
        eventually(lambda: box.run(WAITING_SHELLS).text == "0")


def test_a_refusal_an_upload_and_a_main_process_can_each_come_first(warm):
    with warm() as box:
        refused = box("POST", "/exec", json={"command": "touch ran", "workdir": "nowhere"})
        assert error_of(refused) == (400, "invalid_workdir") and box.run("test -e ran").code == 1
    with warm() as box:
        box.write("file", ODD.encode())
        assert box.read("file") == ODD.encode()
    with warm(command="echo main; exit 4") as box:
        assert box("GET", "/logs?follow=1").text.endswith(
            'data: main\n\nevent: exit\ndata: {"exit_code":4}\n\n'
        )


def test_a_first_use_waits_for_the_creates_prepare(warm):
    prepare = 'echo noise; echo noise >&2; cat; sleep 0.3; printf %s "$V" >made; cd /; exit'
    with warm(prepare=prepare, env={"V": ODD}) as box:
        typed = base64.b64encode(b"typed").decode()
        assert box.sh("cat made -", stdin=typed, if_prepared=True) == ODD + "typed"
    with warm(prepare=["sh", "-c", "sleep 0.3; echo yes >made"]) as box:
        assert box.read("made") == b"yes\n"
