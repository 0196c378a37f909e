import httpx
import pytest
from websockets.exceptions import InvalidStatus

from tests.harness.api import error_of
from tests.harness.cluster import Cluster
from tests.worker.ports.sites import open_socket, site_on


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("impatient")) as cluster:
        cluster.add_worker(port_timeout_seconds=5)
        with site_on(cluster) as box:
            yield box


def test_a_guest_that_stalls_in_its_head_gives_a_504(site):
    site.write("raw", b"HTTP/1.1 200 OK\r\nX: ")
    answer = site("GET", "/ports/8000/raw?file=raw&hang=1")
    assert error_of(answer) == (504, "port_timeout")
    assert answer.json()["error"]["port"] == 8000
    with pytest.raises(InvalidStatus, match="504"):
        open_socket(site, "/ports/8000/raw?file=raw&hang=1")


def test_a_guest_that_stalls_in_its_body_is_cut_off(site):
    with pytest.raises(httpx.RemoteProtocolError):
        site("GET", "/ports/8000/events?after=never").raise_for_status()


def test_a_guest_that_reads_nothing_holds_the_upload_back_and_gives_a_504(site):
    url = f"{site.created['url']}/ports/8000/echo?after=never"
    assert error_of(site.api("POST", url, content=bytes(32 << 20))) == (504, "port_timeout")


def test_a_silent_websocket_outlasts_the_timeout(site):
    with open_socket(site, "/ports/8001/") as socket:
        socket.recv(30)
        with pytest.raises(TimeoutError):
            socket.recv(5.5)
        socket.send("still here")
        assert socket.recv(30) == "still here"
