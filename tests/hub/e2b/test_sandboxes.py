import logging
import socket
import sqlite3
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from datetime import UTC, datetime, timedelta
from functools import partial
from types import SimpleNamespace

import httpx
import pytest
from e2b import (
    AuthenticationException,
    FileNotFoundException,
    PtySize,
    Sandbox,
    SandboxException,
    SandboxNotFoundException,
    SandboxQuery,
    SandboxState,
    ServiceBusyException,
    TimeoutException,
)
from websockets.sync.client import connect

import traforetto
from tests.harness.hub import Hub
from tests.harness.sdk import client_of
from tests.harness.waiting import eventually
from traforetto.hub.e2b.accounts import add_account
from traforetto.hub.e2b.identity import e2b_id, sandbox_id_in

ECHO = """
import base64, hashlib, http.server
class Echo(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"])) + f" {self.path} {self.headers}".encode()
        self.send_response(201)
        self.send_header("set-cookie", "a=1; Domain=localhost")
        self.send_header("content-length", len(body))
        self.end_headers()
        self.wfile.write(body)
    def do_GET(self):
        if "if-none-match" in self.headers:
            self.send_response(304)
            self.send_header("content-length", 100)
            return self.end_headers()
        key = self.headers["sec-websocket-key"] + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
        self.send_response(101)
        self.send_header("upgrade", "websocket")
        self.send_header("connection", "upgrade")
        self.send_header("sec-websocket-accept", base64.b64encode(hashlib.sha1(key.encode()).digest()).decode())
        self.end_headers()
        size, mask = self.rfile.read(2)[1] & 127, self.rfile.read(4)
        self.wfile.write(bytes([129, size, *(b ^ mask[i % 4] for i, b in enumerate(self.rfile.read(size)))]))
http.server.ThreadingHTTPServer(("127.0.0.1", 8000), Echo).serve_forever()
"""


def ours(fleet, sandbox):
    return traforetto.Sandbox.connect(sandbox_id_in(sandbox.sandbox_id), client=client_of(fleet))


def test_a_sandboxs_life(fleet):
    box = Sandbox.create("mapped", metadata={"a:b": "x&y=%20", "plain": "1"}, timeout=100)
    info = box.get_info()
    assert (info.metadata["a:b"], info.state, info.template_id) == ("x&y=%20", SandboxState.RUNNING, "mapped")
    assert round((info.end_at - info.started_at).total_seconds(), -1) == 100 and box.is_running()
    box.set_timeout(1000)
    assert Sandbox.connect(box.sandbox_id, timeout=10).get_info().end_at > info.end_at + timedelta(
        seconds=800
    )
    [metrics] = box.get_metrics()
    assert metrics.mem_total == 512 << 20 and metrics.disk_total > 0
    assert box.get_metrics(end=datetime.now(UTC) - timedelta(hours=1)) == []
    waiting = box.commands.run("sleep 600", background=True)
    assert box.kill() and not box.kill() and not box.is_running()
    for call in (waiting.wait, lambda: box.commands.run("true"), lambda: box.files.read("a")):
        with pytest.raises(TimeoutException):
            call()
    for call in (box.get_info, box.connect, box.pause, lambda: Sandbox.get_info("no-such-id")):
        with pytest.raises(SandboxNotFoundException):
            call()
    with pytest.raises(SandboxException, match="404"):
        Sandbox.create("absent")
    brief = Sandbox.create(timeout=1)
    eventually(lambda: not brief.is_running())
    with Sandbox.create(idempotency_key="once") as first:
        assert Sandbox.create(idempotency_key="once").sandbox_id == first.sandbox_id


def test_lists_are_filtered_and_paged():
    def ids(limit=None, order=None, **query):
        pages, found = Sandbox.list(SandboxQuery(metadata={"set": "a b/é"}, **query), limit, order=order), []
        while pages.has_next:
            found += [info.sandbox_id for info in pages.next_items()]
        return found

    with Sandbox.create(metadata={"set": "a b/é"}) as one, Sandbox.create(metadata={"set": "a b/é"}) as two:
        one.pause()
        assert ids(limit=1) == ids(order="asc")[::-1] == [two.sandbox_id, one.sandbox_id]
        first = Sandbox.list(query := SandboxQuery(metadata={"set": "a b/é"}), limit=1)
        first.next_items()
        [rest] = Sandbox.list(query, next_token=first.next_token).next_items()
        assert rest.sandbox_id == one.sandbox_id
        assert (ids(state=[SandboxState.PAUSED]), ids(template="other")) == ([one.sandbox_id], [])


def test_a_pause_keeps_processes_unless_told_otherwise(fleet):
    with Sandbox.create() as box:
        pid = box.commands.run("sleep 600", background=True, timeout=0).pid
        assert box.pause() and not box.beta_pause() and not box.is_running()
        with pytest.raises(TimeoutException):
            box.commands.run("true")
        with pytest.raises(SandboxException, match="resizing"):
            box.connect(on_resume={"memory_mb": 1024})
        box.connect().commands.run(f"kill -0 {pid}; touch kept")
        assert box.connect(on_resume={"memory_mb": 1024}).get_info().memory_mb == 512
        box.pause(mode="filesystem")
        assert box.connect().commands.run("ls; pgrep sleep || true").stdout == "kept\n"
        for keep_memory, on_resume in ((False, "restore"), (True, "reboot")):
            box.commands.run("sleep 600", background=True, timeout=0)
            box.pause(keep_memory, strict=True)
            assert box.connect(on_resume=on_resume).commands.list() == []
        box.pause()
        box.set_paused_retention(600)
        assert ours(fleet, box).info.expires_at < datetime.now(UTC) + timedelta(minutes=11)


def test_commands_and_terminals_go_on_after_a_pause():
    with Sandbox.create() as box:
        command = box.commands.run("read line; echo got $line", background=True, stdin=True, timeout=0)
        terminal, shown = box.pty.create(PtySize(rows=24, cols=80), timeout=0), []
        terminal.disconnect()
        box.pause()
        assert {one.pid for one in box.connect().commands.list()} == {command.pid, terminal.pid}
        again = box.pty.connect(terminal.pid)
        command.send_stdin("it\n")
        box.pty.send_stdin(terminal.pid, b"echo $((6 * 7)); exit\n")
        assert command.wait().stdout == "got it\n"
        assert again.wait(on_pty=shown.append).exit_code == 0 and b"42" in b"".join(shown)


def test_a_sandbox_whose_guest_has_died_is_not_said_to_be_paused(make_cluster):
    cluster = make_cluster()
    worker = cluster.add_worker(keepalive_seconds=0.2)
    with (
        Hub(cluster) as hub,
        Sandbox.create(api_url=hub.url, sandbox_url=hub.url, api_key=hub.new_key()) as box,
    ):
        box.commands.run("true")
        worker.kill_guest()
        eventually(lambda: not box.is_running())
        with pytest.raises(ServiceBusyException):
            box.pause(strict=True)


def test_first_commands_that_come_together_make_the_account_once():
    command = "echo $(whoami) $PWD $line $(grep -c user /etc/passwd); echo no >&2"
    with Sandbox.create(envs={"line": "own"}) as box, ThreadPoolExecutor(4) as threads:
        results = list(threads.map(box.commands.run, [command] * 4))
    assert {(one.stdout, one.stderr) for one in results} == {("user /home/user own 1\n", "no\n")}


def test_the_options_of_a_create(caplog):
    with caplog.at_level(logging.INFO, "mine"):
        box = Sandbox.create(cpu_count=2, memory_mb=256, secure=True, logger=logging.getLogger("mine"))
    with box:
        assert any(record.name == "mine" for record in caplog.records)
        assert ((info := box.get_info()).cpu_count, info.memory_mb) == (2, 256)
        assert box.get_metrics(start=datetime.now(UTC) + timedelta(hours=1)) == []
        with pytest.raises(FileNotFoundException):
            box.get_mcp_token()
    identity = {"tokens": {"cloud": {"audience": "example.org", "token_type": "JWT-SVID"}}}
    for refused in ({"mcp": {"fetch": {}}}, {"iam": identity}):
        with pytest.raises(SandboxException, match="does not support"):
            Sandbox.create(**refused)
    with pytest.raises(SandboxException, match="400"):
        Sandbox.create(timeout=49 * 3600)


def test_a_timeout_pauses_though_the_hub_was_killed_and_a_use_resumes(fleet, store):
    with Hub(fleet, **store) as hub:
        settings = {"api_url": hub.url, "sandbox_url": hub.url, "api_key": hub.new_key()}
        with Sandbox.create(lifecycle={"on_timeout": "pause", "auto_resume": True}, **settings) as box:
            box.files.write("kept", "yes")
            box.set_timeout(2)
            hub.restart()
            eventually(lambda: box.get_info().state == SandboxState.PAUSED)
            assert ours(fleet, box).info.state == "hibernating"
            assert box.commands.run("sleep 0.1; cat kept").stdout == "yes"


def test_a_sandbox_and_its_commands_are_whole_after_its_hub_was_killed(fleet, tmp_path):
    with Hub(fleet, state_dir=tmp_path) as hub:
        settings = {"api_url": hub.url, "sandbox_url": hub.url, "api_key": hub.new_key()}
        with Sandbox.create(metadata={"job": "1", "a:b": "no tag"}, timeout=900, **settings) as box:
            hub.restart()
            assert box.commands.run("whoami; pwd").stdout == "user\n/home/user\n"
            assert httpx.get(box.download_url(".profile"), trust_env=False).status_code == 200
            assert box.get_info().metadata == {"job": "1", "a:b": "no tag"}
            assert ours(fleet, box).info.tags == {"job": "1"}
            box.commands.run("sleep 600", background=True)
            hub.restart()
            assert [one.args[-1] for one in box.commands.list()] == ["sleep 600"]


def test_a_repeated_create_does_not_wake_a_paused_sandbox(fleet, tmp_path):
    with Hub(fleet, state_dir=tmp_path) as hub, ThreadPoolExecutor() as threads:
        settings = {"api_url": hub.url, "sandbox_url": hub.url, "api_key": hub.new_key()}
        create = partial(Sandbox.create, idempotency_key="paused", **settings)
        with create() as box:
            box.pause()
            # A slow database, or the stored record would be back before the command came.
            with closing(sqlite3.connect(tmp_path / "hub.db", 30, isolation_level=None)) as database:
                database.execute("BEGIN IMMEDIATE")
                command = threads.submit(lambda: create().commands.run("true"))
                wait([command], timeout=1)
            with pytest.raises(SandboxException, match="paused"):
                command.result()
            assert box.get_info().state == SandboxState.PAUSED


def test_forks_and_snapshots_have_the_files(sandbox):
    sandbox.files.write("mark", "parent")
    for child in sandbox.fork(count=2, timeout=60):
        with child:
            assert child.commands.run("cat mark; whoami").stdout == "parentuser\n"
    named, unnamed = sandbox.create_snapshot("kept"), sandbox.create_snapshot()
    assert sandbox.list_snapshots().next_items() == [unnamed, named]
    (pages := sandbox.list_snapshots(limit=1)).next_items()
    assert sandbox.list_snapshots(next_token=pages.next_token).next_items() == [named]
    assert Sandbox.list_snapshots(name="kept").next_items() == [named]
    with Sandbox.create(unnamed.snapshot_id) as copy:
        assert copy.files.read("mark") == "parent"
    assert Sandbox.delete_snapshot(named.snapshot_id) and not Sandbox.delete_snapshot(named.snapshot_id)
    with pytest.raises(SandboxException, match="memory"):
        sandbox.create_snapshot(mode="full")


def test_network_rules_become_a_policy_or_are_refused(fleet, gateway):
    with Sandbox.create(allow_internet_access=False) as box:
        assert ours(fleet, box).info.network == "none"
        box.update_network({"allow_out": ["*.example.org"], "deny_out": ["0.0.0.0/0"]})
        assert ours(fleet, box).info.network.allow == box.get_info().network["allow_out"] == ["*.example.org"]
        url, key = f"{gateway.url}/sandboxes/{box.sandbox_id}/network", {"x-api-key": gateway.new_key()}
        for unheeded in ({"allowPublicTraffic": False}, {"allow_public_traffic": False}):
            assert httpx.put(url, json=unheeded, headers=key, trust_env=False).status_code == 400
        box.update_network({})
        assert ours(fleet, box).info.network == "public" and box.get_mcp_url().endswith("/mcp")
    for network in (
        {"deny_out": ["192.0.2.1"]},
        {"deny_out": ["0.0.0.0/0"], "allow_out": ["192.0.2.0/24"]},
        {"rules": {"example.org": [{"transform": {"headers": {"a": "b"}}}]}},
        {"dns_servers": ["192.0.2.1"]},
    ):
        with pytest.raises(SandboxException, match="does not support"):
            Sandbox.create(network=network)


@pytest.mark.parametrize("public", [True, False])
def test_a_port_has_an_origin_of_its_own(gateway, public):
    with (
        Sandbox.create(network={"allow_public_traffic": public}) as box,
        httpx.Client(trust_env=False) as http,
    ):
        host, token = (
            box.get_host(8000),
            {} if public else {"e2b-traffic-access-token": box.traffic_access_token},
        )

        def post(**headers):
            return http.post(f"{gateway.url}/files?a=%20", headers={"host": host, **headers}, content=b"body")

        assert host.endswith(f".localhost:{gateway.settings['port']}")
        assert post(**token).status_code == 502 and "port is not open" in post(**token).text
        box.files.write("echo.py", ECHO)
        box.commands.run("python3 echo.py", background=True)
        answer = eventually(lambda: (got := post(**token)).status_code == 201 and got)
        assert answer.text.startswith(f"body /files?a=%20 host: {host}") and "e2b-" not in answer.text
        assert answer.headers["set-cookie"] == "a=1" and post().status_code == (201 if public else 403)
        line = socket.create_connection(("127.0.0.1", gateway.settings["port"]))
        with connect(f"ws://{host}/", sock=line, additional_headers=token, proxy=None) as talk:
            talk.send("hello")
            assert talk.recv(30) == "hello"


@pytest.fixture
def visitor(gateway):
    """An HTTP client of a sandbox's echo server."""
    with Sandbox.create() as box:
        box.files.write("echo.py", ECHO)
        box.commands.run("python3 echo.py", background=True)
        with httpx.Client(
            base_url=gateway.url, headers={"host": box.get_host(8000)}, trust_env=False
        ) as http:
            eventually(lambda: http.post("/").status_code == 201)
            yield http


def test_a_port_is_told_only_the_hubs_own_forwarding_headers(visitor):
    names = ("x-forwarded-for", "x-forwarded-host", "x-real-ip", "forwarded")
    seen = visitor.post("/", headers=dict.fromkeys(names, "192.0.2.1")).text
    assert "192.0.2.1" not in seen and f"x-forwarded-host: {visitor.headers['host']}" in seen
    assert "x-forwarded-proto: http\n" in seen
    assert "x-forwarded-proto: https\n" in visitor.post("/", headers={"x-forwarded-proto": "https"}).text


def test_a_ports_304_with_a_length_leaves_the_connection_usable(visitor):
    cached = visitor.get("/", headers={"if-none-match": '"1"'})
    assert cached.status_code == 304 and "content-length" not in cached.headers
    body = bytes(range(256)) * 8192
    echoed = visitor.post("/", content=body)
    assert echoed.content.startswith(body)
    assert echoed.extensions["network_stream"] is cached.extensions["network_stream"]


def test_a_page_of_another_site_may_call_the_gateway_and_is_told_of_unknown_routes(gateway):
    asking = {"origin": "https://app.example", "access-control-request-method": "POST"}
    with httpx.Client(base_url=gateway.url, headers=asking, trust_env=False) as http:
        preflight, missing, wrong = (
            http.options("/sandboxes"),
            http.get("/sandboxes/a/b/c"),
            http.put("/sandboxes"),
        )
    assert [one.status_code for one in (preflight, missing, wrong)] == [200, 404, 405]
    assert "authorization" in preflight.headers["access-control-allow-headers"]
    for response in (missing, wrong):
        assert response.json()["message"].startswith("validation error")
        assert response.headers["access-control-allow-origin"] == "*" and response.headers["x-request-id"]


def test_a_sandbox_is_its_owners_both_ways_and_nobody_elses(fleet, gateway, sandbox):
    sandbox.files.write("shared", "e2b")
    assert ours(fleet, sandbox).files.read("/home/user/shared") == "e2b"
    bob = {"api_key": gateway.new_key("bob")}
    with traforetto.Sandbox.create(client=client_of(fleet), tags={"made": "here"}) as box:
        box.files.write("own", "ours")
        with pytest.raises(SandboxException):
            Sandbox.connect(box.id, **bob)
        [listed] = Sandbox.list(SandboxQuery(metadata={"made": "here"})).next_items()
        assert listed.sandbox_id == e2b_id(box.id)
        assert Sandbox.connect(box.id).commands.run("cat own").stdout == "ours"
    assert Sandbox.list(**bob).next_items() == [] and not Sandbox.kill(sandbox.sandbox_id, **bob)
    with Sandbox.create(**bob) as bobs:
        stolen = {"e2b-sandbox-id": sandbox.sandbox_id, "x-access-token": bobs._envd_access_token}
        assert (
            httpx.get(f"{gateway.url}/files?path=shared", headers=stolen, trust_env=False).status_code == 401
        )


def test_a_keys_tokens_have_its_scopes_and_end_with_it(gateway, sandbox):
    with pytest.raises(AuthenticationException):
        Sandbox.create(api_key="e2b_" + "0" * 40)
    reader = gateway.new_key(scopes=["sandbox:read", "sandbox:files"])
    box = Sandbox.connect(sandbox.sandbox_id, timeout=1, api_key=reader)
    url = box.download_url(".profile")
    assert box.files.read(".profile") == httpx.get(url, trust_env=False).text
    with pytest.raises(SandboxException, match="scope"):
        box.commands.run("true")
    gateway.admin.ok("DELETE", f"/api/keys/key_{reader[4:20]}")
    with pytest.raises(AuthenticationException):
        box.files.read(".profile")
    assert httpx.get(url, trust_env=False).status_code == 401
    assert reader not in (log := gateway.log_path.read_text()) and "signature" not in log


async def test_a_guest_with_no_isolation_gets_no_account():
    class Unisolated:
        info = SimpleNamespace(virtualization="process")

    assert await add_account(Unisolated()) is None  # it has no `run`, so nothing can have been started


def test_in_development_mode_any_key_works_and_no_foreign_page_does(open_cluster):
    with Hub(open_cluster) as hub:
        with Sandbox.create(api_url=hub.url, sandbox_url=hub.url, api_key="e2b_00") as box:
            assert box.commands.run("whoami").stdout == "user\n"
        for headers in ({"origin": "http://page.example"}, {"host": "page.example"}):
            assert httpx.post(f"{hub.url}/v2/sandboxes", headers=headers, trust_env=False).status_code == 403
