import codecs
import subprocess
import sys

import psutil
import pytest

import traforetto
from tests.harness.api import SECRET, token
from tests.harness.cluster import clean_env, free_port
from tests.harness.sdk import variables_for
from traforetto import AsyncSandbox, Client, Sandbox, errors

pytestmark = pytest.mark.quick


def python(code, **variables):
    done = subprocess.run(
        [sys.executable, "-P", "-c", code], env=clean_env(**variables), capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def test_importing_the_package_loads_nothing_else():
    loaded = python("import sys, traforetto; print(*sys.modules)")
    assert [name for name in loaded if name.startswith(("traforetto.", "httpx", "pydantic"))] == []


def test_a_short_blocking_command_loads_no_library_that_it_does_not_use(cluster):
    code = "import sys, traforetto\nwith traforetto.Sandbox.create() as box: box.run('true')\nprint(*sys.modules)"
    loaded = python(code, **variables_for(cluster))
    assert "httptools" in loaded and not {"asyncio", "httpx", "websockets", "ssl", "urllib.request"} & set(
        loaded
    )


def test_using_the_client_loads_no_server_library_and_leaks_nothing(cluster):
    code = """
import asyncio, sys, traforetto
with traforetto.Sandbox.create() as box:
    list(box.exec("sleep 0.5; echo").stream())
    asyncio.run(traforetto.AsyncSandbox.connect(box.id))
print(*sys.modules)"""
    loaded = python(code, PYTHONWARNINGS="always::ResourceWarning", **variables_for(cluster))
    server = {"starlette", "uvicorn", "uvloop", "asyncssh", "opentelemetry", "structlog", "psutil", "sqlite3"}
    assert "pydantic" in loaded and not (server | {"httpx"}) & set(loaded)
    assert not {"traforetto.worker", "traforetto.controller", "traforetto.cli"} & set(loaded)


def test_a_forked_process_does_not_read_its_parents_answers(cluster):
    code = """
import os, traforetto
with traforetto.Sandbox.create() as box:
    word = "parent" if os.fork() else "child"
    right = all(box.run(f"printf {word}").stdout == word for _ in range(20))
    if word == "child":
        os._exit(not right)
    print(right, os.wait()[1])"""
    assert python(code, **variables_for(cluster)) == ["True", "0"]


def test_a_token_function_is_asked_for_each_request(cluster, sandbox):
    assert (
        Sandbox.connect(sandbox.id, client=Client(cluster.url, token=token)).run("echo hi").stdout == "hi\n"
    )
    once = Sandbox.connect(sandbox.id, client=Client(cluster.url, token=token()))
    with pytest.raises(errors.AuthenticationError, match="reusable"):
        once.run("true")


async def test_a_token_function_may_be_async_for_the_async_client_only(cluster, sandbox):
    async def fetch():
        return token()

    client = Client(cluster.url, token=fetch)
    assert (await AsyncSandbox.connect(sandbox.id, client=client)).id == sandbox.id
    with pytest.raises(errors.ConfigurationError, match="AsyncSandbox"):
        Sandbox.list(client=client)


@pytest.mark.parametrize(
    "saved",
    [f"{SECRET}\n".encode(), codecs.BOM_UTF8 + f"{SECRET}\r\n".encode(), f"{SECRET}\r\n".encode("utf-16")],
)
def test_a_secret_file_works_as_people_save_it(cluster, sandbox, tmp_path, monkeypatch, saved):
    (tmp_path / "secret").write_bytes(saved)
    monkeypatch.setenv("TRAFORETTO_URL", f"{cluster.url}/\r")
    monkeypatch.setenv("TRAFORETTO_JWT_SECRET_FILE", str(tmp_path / "secret"))
    monkeypatch.setenv("TRAFORETTO_CLIENT_ID", "alice")
    assert Sandbox.connect(sandbox.id).id == sandbox.id


@pytest.mark.parametrize(
    ("variables", "named"),
    [
        ({"URL": "localhost:8080"}, "TRAFORETTO_URL"),
        ({"URL": "http://127.0.0.1:port"}, "TRAFORETTO_URL"),
        ({"JWT_SECRET": SECRET}, "TRAFORETTO_CLIENT_ID"),
        ({"JWT_SECRET": "short"}, "at least 32"),
        ({"JWT_SECRET": SECRET, "JWT_SECRET_FILE": "x"}, "keep one"),
        ({"JWT_SECRET_FILE": "/no/such/file"}, "/no/such/file"),
        ({"TOKEN": "two\nlines"}, "copy it again"),
        ({"URL": "https://127.0.0.1:1", "TLS_CA_FILE": "/no/such/file"}, "CA file"),
    ],
)
def test_a_bad_setting_is_named(cluster, monkeypatch, variables, named):
    for name, value in ({"URL": cluster.url} | variables).items():
        monkeypatch.setenv(f"TRAFORETTO_{name}", value)
    with pytest.raises(errors.ConfigurationError, match=named):
        Sandbox.list()


def test_with_no_url_and_no_server_the_error_says_how_to_start_one(monkeypatch):
    monkeypatch.setattr("traforetto.client.client.DEFAULT_URL", f"http://127.0.0.1:{free_port()}")
    with pytest.raises(errors.UnavailableError, match=r"traforetto dev.*traforetto\.local\(\)"):
        Sandbox.create()


def test_local_serves_inside_its_block_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("TRAFORETTO_JWT_SECRET", SECRET)
    before = set(psutil.Process().children(recursive=True))
    with traforetto.local(state_dir=tmp_path, drivers="container") as client:
        box = Sandbox.create()
        assert box.run("echo hi").stdout == "hi\n"
        assert [each.id for each in Sandbox.list(client=client)] == [box.id]
        [server] = set(psutil.Process().children()) - before
        started = [server, *server.children(recursive=True)]
    _, alive = psutil.wait_procs(started, 30)
    assert [each for each in alive if each.status() != psutil.STATUS_ZOMBIE] == []
    assert list(tmp_path.glob("*/guests/*")) == []


def test_a_local_cluster_that_cannot_start_says_why_in_one_line():
    with (
        pytest.raises(errors.ConfigurationError, match=r"^cannot start .*cpu.cores[^\n]*$"),
        traforetto.local(cpu_cores="many"),
    ):
        pass
