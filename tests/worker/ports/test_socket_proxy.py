import json
import os

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.harness.api import bearer, token
from tests.harness.waiting import eventually
from tests.worker.ports.sites import has, open_socket

pytestmark = pytest.mark.quick


def test_messages_pass_both_ways_through_the_controller(any_site):
    with open_socket(any_site, "/ports/8001/a%2Fb?x=%2f") as socket:
        seen = json.loads(socket.recv(30))
        assert seen["target"] == "/a%2Fb?x=%2f"
        assert seen["headers"]["x-forwarded-prefix"] == f"{any_site.path}/ports/8001"
        for message in ("grüß dich", "", b"", os.urandom(5 << 20)):
            socket.send(message)
            assert socket.recv(30) == message
        socket.send("fragments")
        assert socket.recv(30) == "in three parts"


def test_a_close_keeps_its_code_and_reason_in_both_directions(site):
    with open_socket(site, "/ports/8001/") as socket:
        socket.send("close")
        with pytest.raises(ConnectionClosed):
            list(socket)
        assert (socket.close_code, socket.close_reason) == (4001, "as asked")
    eventually(lambda: has(site, "closed_with") and site.read("closed_with") == b"4001 as asked")
    with open_socket(site, "/ports/8001/") as socket:
        socket.recv(30)
        socket.close(4002, "enough")
    eventually(lambda: site.read("closed_with") == b"4002 enough")


@pytest.mark.parametrize(("theirs", "chosen"), [(["chat"], "chat"), ([], "traforetto")])
def test_the_token_subprotocol_stays_with_the_worker(site, theirs, chosen):
    offered = ["traforetto", f"traforetto.token.{token()}", *theirs]
    with open_socket(site, "/ports/8001/", additional_headers={}, subprotocols=offered) as socket:
        assert socket.subprotocol == chosen
        assert json.loads(socket.recv(30))["headers"].get("sec-websocket-protocol", "") == "".join(theirs)


def test_a_token_in_the_url_stays_with_the_worker(site):
    route = f"/ports/8001/?a=1&traforetto_token={site.ok('POST', '/tokens')['token']}"
    with open_socket(site, route, additional_headers={}) as socket:
        assert json.loads(socket.recv(30))["target"] == "/?a=1"


def test_refusals_keep_their_status(site):
    site.write("raw", b"HTTP/1.1 101 Switching\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: no\r\n\r\n")
    for route, options, status, text in [
        ("/ports/8001/", {"additional_headers": bearer("mallory")}, 403, b"forbidden"),
        ("/ports/8099/", {}, 502, b"port_unreachable"),
        ("/ports/8000/absent", {}, 404, b"File not found"),
        ("/ports/8000/raw?file=raw", {}, 502, b"bad_port_answer"),
    ]:
        with pytest.raises(InvalidStatus) as refusal:
            open_socket(site, route, **options)
        assert refusal.value.response.status_code == status
        assert text in refusal.value.response.body


@pytest.mark.parametrize(
    ("frames", "reason"),
    [
        (b"\x82\x7f" + (1 << 40).to_bytes(8), "oversized"),
        (b"\xff\x00", "faulty"),
        (b"\x81\x01\xff", "not UTF-8"),
        (b"\x82\x05ab", "broke off"),
    ],
)
def test_a_bad_frame_closes_the_socket_with_the_reason(site, frames, reason):
    site.write("raw", b"\x81\x02ok" + frames)
    with open_socket(site, "/ports/8000/raw?file=raw&upgrade=1") as socket:
        assert socket.recv(30) == "ok"
        with pytest.raises(ConnectionClosed):
            socket.recv(30)
        assert socket.close_code == 1011 and reason in socket.close_reason
