import hashlib
import os

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.harness.api import bearer
from tests.harness.waiting import eventually
from tests.worker.ports.sites import has, open_socket

pytestmark = pytest.mark.quick


def test_the_guest_answers_after_the_client_has_ended_its_direction(site):
    block = os.urandom(1 << 20)
    with open_socket(site, "/tunnel?port=8002") as socket:
        for message in [block] * 16 + [b""]:
            socket.send(message)
        assert list(socket) == [hashlib.sha256(block * 16).hexdigest().encode(), b""]
        assert socket.close_code == 1000


def test_the_client_sends_after_the_guest_has_ended_its_direction(site):
    last_words = os.urandom(4 << 20)
    with open_socket(site, "/tunnel?port=8003") as socket:
        assert [socket.recv(30), socket.recv(30)] == [b"hello", b""]
        socket.send(last_words)
        socket.send(b"")
        assert list(socket) == []
    eventually(lambda: has(site, "heard") and site.read("heard") == last_words)


def test_a_text_message_is_refused(site):
    with open_socket(site, "/tunnel?port=8002") as socket:
        socket.send("text")
        with pytest.raises(ConnectionClosed, match=r"1003.*binary"):
            socket.recv(30)


@pytest.mark.parametrize(
    ("route", "client_id", "status"),
    [
        ("/tunnel?port=8002", "mallory", 403),
        ("/ssh", "mallory", 403),
        ("/tunnel?port=8099", "alice", 502),
        ("/tunnel?port=0", "alice", 400),
        ("/tunnel", "alice", 400),
        ("/tunnel?port=8002&host=other", "alice", 400),
    ],
)
def test_a_bad_handshake_is_refused(site, route, client_id, status):
    with pytest.raises(InvalidStatus, match=str(status)):
        open_socket(site, route, additional_headers=bearer(client_id))


def test_hibernation_breaks_a_tunnel_and_the_next_one_wakes_the_sandbox(site):
    with open_socket(site, "/tunnel?port=8002") as socket:
        site.ok("POST", "/hibernate")
        with pytest.raises(ConnectionClosed, match=r"1011.*lost"):
            socket.recv(30)
    with open_socket(site, "/tunnel?port=8002") as socket:
        socket.send(b"")
        assert socket.recv(30) == hashlib.sha256().hexdigest().encode()


def test_what_is_not_ssh_ends_an_ssh_socket(site):
    with open_socket(site, "/ssh") as socket:
        assert socket.recv(30).startswith(b"SSH-2.0-")
        socket.send(b"SSH-1.0-old\r\n")
        list(socket)
        assert socket.close_code == 1000
