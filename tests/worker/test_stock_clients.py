"""Unmodified clients, through the controller, in production mode, with only an Authorization header."""

import hashlib
import json
import random
import subprocess

import httpx
import pytest
import requests
from websockets.sync.client import connect

from tests.harness.api import bearer, error_of, stream_of, token
from tests.harness.tools import need


def by_curl(method, url, data=b""):
    body = ["--data-binary", "@-"] if data else []
    command = [
        need("curl", "curl"),
        "-sSLf",
        "-X",
        method,
        "-H",
        f"Authorization: Bearer {token()}",
        *body,
        url,
    ]
    return subprocess.run(command, input=data, capture_output=True, check=True).stdout


def by_httpx(method, url, data=b""):
    return httpx.request(
        method, url, content=data, headers=bearer(), follow_redirects=True, timeout=120
    ).content


def by_requests(method, url, data=b""):
    return requests.request(method, url, data=data, headers=bearer(), timeout=120).content


def by_node(method, url, data=b""):
    script = """
        const [method, url, token] = process.argv.slice(1);
        const input = await (await import("node:stream/consumers")).blob(process.stdin);
        const headers = {Authorization: `Bearer ${token}`};
        const answer = await fetch(url, {method, headers, body: input.size ? input : undefined});
        process.stdout.write(Buffer.from(await answer.arrayBuffer()));
    """
    command = [need("node", "nodejs"), "--input-type=module", "-e", script, method, url, token()]
    return subprocess.run(command, input=data, capture_output=True, check=True).stdout


@pytest.mark.parametrize("call", [by_curl, by_httpx, by_requests, by_node])
def test_create_exec_and_64_mib_each_way(cluster, call):
    content = random.Random(0).randbytes(64 * 2**20)
    checksum = hashlib.sha256(content).hexdigest()
    created = json.loads(call("POST", f"{cluster.url}/sandboxes", b'{"env": {"A": "b"}}'))
    url = f"{cluster.url}/sandboxes/{created['sandbox_id']}"
    assert json.loads(call("PUT", f"{url}/files?path=a%20b%7e%2B%C3%A9", content))["sha256"] == checksum
    assert hashlib.sha256(call("GET", f"{url}/files?path=a+b~%2b%c3%a9")).hexdigest() == checksum
    ran = json.loads(call("POST", f"{url}/exec?wait=60", b'{"command": "echo $A; cat a* | sha256sum"}'))
    assert stream_of(ran["frames"], "stdout").split()[:2] == [b"b", checksum.encode()]
    assert call("DELETE", url) == b""


def test_the_websockets_client_follows_the_redirect(cluster, box):
    url = f"ws{cluster.url[4:]}{box.path}/exec/ws?command=echo+$K&env[K]=hi"
    with connect(url, additional_headers=bearer()) as socket:
        assert stream_of([json.loads(frame) for frame in socket], "stdout") == b"hi\n"


def test_nodes_websocket_works_by_url_with_the_token_as_a_subprotocol(box):
    script = """
        const socket = new WebSocket(process.argv[1], ["traforetto", "traforetto.token." + process.argv[2]]);
        socket.onmessage = (event) => console.log(event.data);
        socket.onclose = (event) => console.log(event.code);
    """
    url = f"ws{box.created['url'][4:]}/exec/ws?command=echo+hi"
    command = [need("node", "nodejs"), "--experimental-websocket", "-e", script, url, token()]
    lines = subprocess.run(
        command, capture_output=True, check=True, text=True, timeout=60
    ).stdout.splitlines()
    assert lines == ['{"type":"stdout","data":"aGkK"}', '{"type":"exit","exit":{"code":0}}', "1000"]


@pytest.mark.parametrize("which", ["cluster", "open_cluster"])
def test_a_generator_body_that_requests_loses_in_the_redirect_changes_nothing(request, which):
    api = request.getfixturevalue(which).api
    with api.create() as box:
        box.write("file", b"old")
        answer = requests.put(
            f"{api.url}{box.path}/files?path=file", data=iter([b"new"]), headers=api.headers()
        )
        assert error_of(answer) == (400, "body_not_resent")
        assert box.read("file") == b"old"
