import pytest

from traforetto.worker.ports.address import PortAddress
from traforetto.worker.ports.headers import cookie_for_client, cookies_for_guest, target_in_guest

pytestmark = pytest.mark.quick


HERE = PortAddress.parse(b"", b"/sandboxes/sbx_a/ports/8000/app/page", b"q=1")


@pytest.mark.parametrize(
    ("location", "target"),
    [
        ("/", "/"),
        ("next?a=../b#c", "/app/next?a=../b#c"),
        ("?a=1", "/app/page?a=1"),
        ("..", "/"),
        ("/a/./b/.", "/a/b/"),
        ("/../../exec", "/exec"),
        ("/%2e%2E/.%2e/exec", "/exec"),
        ("..\\..\\..\\exec", "/exec"),
        ("/.\t./exec", "/.%09./exec"),
        ("/..%2f..%2fexec", "/"),
        ("/sandboxes/sbx_a/ports/8000/login", "/login"),
        ("/sandboxes/sbx_a/ports/8000/../../exec", "/exec"),
        ("/sandboxes/sbx_a/ports/80001", "/sandboxes/sbx_a/ports/80001"),
        ("http://localhost:8000", "/"),
        ("//0.0.0.0:8000/a", "/a"),
        ("https://WORKER:8081/sandboxes/sbx_a/files", "/sandboxes/sbx_a/files"),
        ("http://localhost:8080/sandboxes", None),
        ("http://localhost:8000@example.com/", None),
        ("//example.com/", None),
        ("http://[", None),
        ("http:../../exec", None),
        ("mailto:someone@example.com", None),
    ],
)
def test_a_location_is_resolved_inside_the_guest(location, target):
    assert target_in_guest(location.encode(), HERE, b"worker:8081") == (target and target.encode())


def test_a_cookie_is_for_one_port_of_one_sandbox():
    pair, path = cookie_for_client(b"sid=1; Domain=example.com; path=/admin", HERE).split(b"; ")
    assert path == b"Path=/sandboxes/sbx_a/ports/8000/admin"
    assert cookies_for_guest(b"other=2; " + pair, HERE._replace(grant=b"new")) == b"sid=1"
    assert cookies_for_guest(pair, HERE._replace(port=8001)) == b""
    assert cookies_for_guest(pair, HERE._replace(base=b"/sandboxes/sbx_b/ports/")) == b""
