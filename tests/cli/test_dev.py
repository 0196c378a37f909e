import json
import signal
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from tests.harness.api import SECRET, Api, stream_of
from tests.harness.cluster import TRAFORETTO, clean_env, free_port
from tests.harness.sdk import Cli
from tests.harness.tools import need
from tests.harness.waiting import eventually
from traforetto.common.auth.tokens import verify_token
from traforetto.worker.pool.host_resources import host_cores

OPTIONS = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


def traforetto(*arguments, prefix=(), **env):
    return subprocess.run(
        [*prefix, *TRAFORETTO, *map(str, arguments)], env=clean_env(**env), timeout=90, **OPTIONS
    )


@contextmanager
def running_dev(state_dir, port, *flags, **env):
    command = [*TRAFORETTO, "dev", f"--port={port}", f"--state-dir={state_dir}", *flags]
    with subprocess.Popen(command, env=clean_env(**env), **OPTIONS) as dev:
        try:
            printed = []
            while not printed or "Ctrl-C" not in printed[-1]:
                printed.append(dev.stdout.readline() or pytest.fail(dev.stderr.read()))
            yield dev, printed
        finally:
            dev.terminate()


def test_the_printed_lines_work_and_control_c_leaves_nothing_running(tmp_path):
    need("curl", "curl")
    port, state_dir = free_port(), tmp_path / "a folder, with: odd characters"
    with running_dev(state_dir, port) as (dev, printed):
        api = Api(f"http://127.0.0.1:{port}")
        (worker,) = eventually(lambda: (all_ := api.ok("GET", "/workers")["workers"])[0]["warm"] and all_)
        assert worker["url"] == f"http://127.0.0.1:{port + 1}" and worker["cpu_total"] >= 8
        eventually(lambda: api.ok("GET", "/workers")["workers"][0]["warm"][0]["ready"])
        script = "".join(line for line in printed if line.startswith("  "))
        answer = json.loads(subprocess.run(["sh", "-ec", script], check=True, **OPTIONS).stdout)
        assert stream_of(answer["frames"], "stdout") == b"hello\n"
        assert [one["start_type"] for one in api.ok("GET", "/sandboxes")["sandboxes"]] == ["warm"]
        api.create().sh("sleep 600 &")

        started = psutil.Process(dev.pid).children(recursive=True)
        dev.send_signal(signal.SIGINT)
        assert dev.wait(90) == 0
        assert [json.loads(line)["event"] for line in dev.stderr].count("development_mode") == 3
    assert len(started) >= 4
    eventually(lambda: not any(one.is_running() and one.status() != psutil.STATUS_ZOMBIE for one in started))
    assert len(list(state_dir.glob("*/guests/*"))) == 2  # the sandboxes' files, and no warm guest's


def test_the_printed_variables_lead_to_the_hub_on_whichever_port_it_has(tmp_path):
    port, chosen = free_port(), free_port()

    def hub_of(*flags):
        with running_dev(tmp_path, port, *flags, TRAFORETTO_DRIVERS="container") as (_, printed):
            found = dict(line.split()[1].split("=") for line in printed if line.startswith("  export "))
            if not found:
                return None
            url, key = found["E2B_API_URL"], found["E2B_API_KEY"]
            assert found["E2B_SANDBOX_URL"] == found["E2B_VOLUME_API_URL"] == url
            assert found["E2B_DOMAIN"] == "localhost"
            assert Cli(TRAFORETTO_HUB_URL=url, TRAFORETTO_API_KEY=key).ok("ls", "--json") == "[]"
            return int(url.rpartition(":")[2])

    assert hub_of() == port + 2
    assert hub_of(f"--hub-port={chosen}") == chosen
    assert hub_of("--no-hub") is None
    with socket.create_server(("127.0.0.1", port + 2)):
        assert hub_of() not in (None, port + 2)


def test_where_namespaces_are_forbidden_it_says_why_and_does_not_drop_isolation(tmp_path):
    forbid = ["sh", "-c", 'echo 0 > /proc/sys/user/max_user_namespaces && exec "$@"', "sh"]
    prefix = [need("unshare", "util-linux"), "--map-root-user", *forbid]
    done = traforetto("dev", "--port=0", f"--state-dir={tmp_path}", prefix=prefix, HOME=tmp_path)
    assert done.returncode == 2
    assert "container does not work here" in done.stderr and "user.max_user_namespaces" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "env", "message"),
    [
        (["controller", "--prot=1"], {}, "Did you mean"),
        (["controller", "--port=x"], {}, "(from --port): port: should be a valid integer"),
        (["controller", "--port=0"], {"TRAFORETTO_JWT_SECRET": "short"}, "needs at least 32"),
        (["token", "--client-id=a"], {}, "set TRAFORETTO_JWT_SECRET"),
    ],
)
def test_a_bad_start_names_the_cause_without_a_traceback(arguments, env, message):
    done = traforetto(*arguments, **env)
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr


def test_a_token_has_what_was_asked_for_and_can_read_a_services_config(tmp_path):
    config = Path(tmp_path, "controller.toml")
    config.write_text(f'port = 1\njwt_secret = "{SECRET}"\njwt_issuer = "us"\n')
    printed = traforetto("token", "--client-id=é", "--admin", "--reusable", "--config", config).stdout
    claims = verify_token(printed.strip(), [SECRET.encode()], "us", "traforetto")
    assert (claims.caller.client_id, claims.caller.admin, claims.reusable) == ("é", True, True)


def test_it_holds_64_idle_sandboxes_of_a_useful_size_and_then_names_its_limit(tmp_path):
    port = free_port()
    with running_dev(tmp_path, port, TRAFORETTO_DRIVERS="container", TRAFORETTO_MEMORY_MIB=8192):
        api = Api(f"http://127.0.0.1:{port}")
        boxes = [api.create() for _ in range(max(host_cores(), 64))]
        assert {box.created["memory_mib"] for box in boxes} == {8192 // max(host_cores(), 8)}
        assert boxes[0].sh("echo hi") == "hi"
        with Cli(TRAFORETTO_URL=api.url).start("create") as waiting:
            assert b"max_live_sandboxes lifts that" in waiting.stderr.readline()
            boxes[0].ok("DELETE")
            assert waiting.wait(60) == 0
