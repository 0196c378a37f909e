import hashlib
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.harness.api import bearer, error_of, token
from tests.harness.tools import missing, need
from tests.harness.waiting import eventually
from tests.worker.ports.sites import has

pytestmark = pytest.mark.quick


BLOCK = bytes(range(256)) * 4096


def streaming(box, route):
    return box.api.http.stream("GET", box.api.url + box.path + route, headers=box.api.headers())


def at_worker(box, route, headers=None, **options):
    url = box.created["url"] + route
    return box.api("GET", url, headers=headers, follow_redirects=False, **options)


def test_a_web_server_in_a_guest_answers_through_the_controller(any_site):
    any_site.write("page.html", "<p>grüß dich</p>".encode())
    answer = any_site("GET", "/ports/8000/page.html")
    assert (answer.status_code, answer.content.decode()) == (200, "<p>grüß dich</p>")
    assert [earlier.status_code for earlier in answer.history] == [307]
    assert answer.headers["content-type"] == "text/html"
    head = any_site("HEAD", "/ports/8000/page.html")
    assert (head.headers["content-length"], head.content) == (str(len(answer.content)), b"")
    assert any_site("GET", "/ports/8000/absent").status_code == 404


@pytest.mark.parametrize("method", ["POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND"])
def test_any_method_arrives_with_its_body(site, method):
    seen = site.ok(method, "/ports/8000/echo", content=b"\0body\xff")
    assert (seen["method"], seen["sha256"]) == (method, hashlib.sha256(b"\0body\xff").hexdigest())


@pytest.mark.parametrize(
    "target",
    [
        "/echo/a%2Fb//c%20d/%0A%ff;v=1?x=%2f&&y=a+b&x",
        "/echo?placement=top",
        "/echo?token=theirs&traceparent=1&redirected=1",
    ],
)
def test_the_raw_path_and_query_are_kept(any_site, target):
    assert any_site.ok("GET", f"/ports/8000{target}")["target"] == target


def test_the_guest_learns_its_prefix_and_no_header_of_this_hop(any_site):
    sent = {
        "Connection": "X-Hop",
        "X-Hop": "1",
        "TE": "trailers",
        "X-Forwarded-Prefix": "/x",
        "X-App": "kept",
    }
    seen = any_site.ok("GET", "/ports/8000/echo", headers=sent)["headers"]
    assert seen["x-forwarded-prefix"] == f"{any_site.path}/ports/8000"
    assert f"http://{seen['x-forwarded-host']}{any_site.path}" == any_site.created["url"]
    assert (seen["host"], seen["x-app"]) == ("localhost:8000", "kept")
    assert not {"x-hop", "te"} & set(seen)


def test_a_bare_port_gets_its_slash_without_losing_the_token(any_site):
    answer = any_site("GET", "/ports/8000?a=%2f")
    assert answer.status_code == 200 and "Directory listing for /?a=/" in answer.text
    assert answer.url.path == f"{any_site.path}/ports/8000/"


def test_curl_follows_the_guests_own_redirect_with_a_one_use_token(site):
    site.write("folder/index.html", b"inside")
    url = f"{site.api.url}{site.path}/ports/8000/folder"
    curl = [
        need("curl", "curl"),
        "-q",
        "-sSL",
        "--noproxy",
        "*",
        "-H",
        f"Authorization: Bearer {token()}",
        url,
    ]
    assert subprocess.run(curl, capture_output=True, timeout=60).stdout == b"inside"


@pytest.mark.parametrize(
    "location", ["/login?next=/", "http://localhost:8000/login?next=/", "../../../login?next=/"]
)
def test_a_redirect_stays_under_the_prefix(any_site, location):
    answer = at_worker(any_site, "/ports/8000/headers", params={"status": 302, "Location": location})
    assert (answer.status_code, answer.headers["location"]) == (
        302,
        f"{any_site.path}/ports/8000/login?next=/",
    )


def test_a_client_with_a_token_is_not_sent_to_another_site(site, open_site):
    params = {"status": 307, "Location": f"{site.api.url}/sandboxes"}
    refused = at_worker(site, "/ports/8000/headers", params=params)
    assert error_of(refused) == (502, "redirect_refused")
    assert refused.json()["error"]["location"] == params["Location"]
    second_hop = httpx.URL("/headers", params=params)
    in_two_hops = site("GET", "/ports/8000/headers", params={"status": 307, "Location": str(second_hop)})
    assert error_of(in_two_hops) == (502, "redirect_refused")
    assert (
        at_worker(open_site, "/ports/8000/headers", params=params).headers["location"] == params["Location"]
    )


def test_a_server_that_listens_only_on_ipv6_is_found(site):
    if not has(site, "has_ipv6"):
        missing("needs a kernel with IPv6")
    assert site.ok("GET", "/ports/8004/echo")["headers"]["host"] == "localhost:8004"


def test_nothing_listening_names_the_port(any_site):
    answer = any_site("GET", "/ports/8099/")
    assert error_of(answer) == (502, "port_unreachable")
    assert "8099" in answer.json()["error"]["message"]


@pytest.mark.parametrize("port", ["0", "65536", "http", "-1", "08000", "8000%2Fecho", "9" * 50, ""])
def test_a_bad_port_is_refused(site, port):
    assert error_of(site("GET", f"/ports/{port}/")) == (400, "invalid_request")


def test_only_the_owner_gets_in(cluster, site):
    path = f"{site.path}/ports/8000/echo"
    assert error_of(cluster.api_for(None)("GET", path)) == (401, "missing_token")
    assert error_of(cluster.api_for("mallory")("GET", path)) == (403, "forbidden")
    assert cluster.admin("GET", path).status_code == 200


def test_the_guest_sees_none_of_our_credentials(any_site):
    reusable = token(reusable=True)
    ours = {
        "Authorization": f"Bearer {reusable}",
        "Referer": f"{any_site.created['url']}/ports/8000/?traforetto_token={reusable}",
        "Cookie": "console=secret",
    }
    for sent in (
        ours,
        ours | {"X-Traforetto-Token": reusable},
        bearer(ttl=-600) | {"X-Traforetto-Token": reusable},
    ):
        for answer in (
            any_site("GET", "/ports/8000/echo", headers=sent),
            at_worker(any_site, "/ports/8000/echo", sent),
        ):
            seen = answer.json()
            assert seen["target"] == "/echo"
            assert not {"authorization", "referer", "cookie", "x-traforetto-token"} & set(seen["headers"])


@pytest.mark.parametrize("theirs", ["Basic dTpw", "Bearer opaque"])
def test_the_guests_own_authorization_passes(site, theirs):
    sent = {"Authorization": theirs, "X-Traforetto-Token": token()}
    assert at_worker(site, "/ports/8000/echo", sent).json()["headers"]["authorization"] == theirs


def test_a_guest_gets_back_its_own_cookies_only(open_site):
    with httpx.Client(base_url=open_site.created["url"], trust_env=False) as client:
        client.cookies.set("of_another_app", "secret")
        given = client.get(
            "/ports/8000/headers", params={"Set-Cookie": "sid=1; Path=/; Domain=127.0.0.1; HttpOnly"}
        )
        assert given.headers["set-cookie"].endswith(f"_sid=1; Path={open_site.path}/ports/; HttpOnly")
        assert client.get("/ports/8000/echo").json()["headers"]["cookie"] == "sid=1"
        assert "sid" not in client.get("/stats").request.headers["cookie"]


def test_a_guest_cannot_set_policy_for_the_workers_origin(any_site):
    withheld = {
        "Clear-Site-Data": '"*"',
        "Strict-Transport-Security": "max-age=9999",
        "Service-Worker-Allowed": "/",
        "Alt-Svc": 'h2=":1"',
        "NEL": "{}",
        "X-Accel-Redirect": "/sandboxes",
        "X-Hop": "1",
    }
    own = {
        "Content-Security-Policy": "sandbox allow-same-origin",
        "X-App": "kept",
        "Connection": "close, x-hop",
    }
    headers = any_site("GET", "/ports/8000/headers", params=withheld | own).headers
    assert not [name for name in withheld if name in headers]
    theirs, ours = headers.get_list("content-security-policy")
    assert ours.startswith("sandbox ") and "allow-same-origin" not in ours
    assert (theirs, headers["x-app"]) == (own["Content-Security-Policy"], "kept")


def test_in_development_mode_a_page_reaches_its_port_and_nothing_else(open_site):
    page, foreign = {"Origin": "null"}, {"Origin": "https://example.com"}
    answer = at_worker(open_site, "/ports/8000/echo", page)
    assert answer.headers["access-control-allow-origin"] == "null"
    assert error_of(at_worker(open_site, "/files?path=serving", page)) == (403, "foreign_origin")
    assert error_of(at_worker(open_site, "/ports/8000/echo", foreign)) == (403, "foreign_origin")


@pytest.mark.parametrize("chunked", [False, True])
def test_a_large_upload_arrives_whole(site, chunked):
    body = os.urandom(1 << 20) * 32
    content = iter([body[:1], body[1:]]) if chunked else body
    seen = site.api.ok("POST", f"{site.created['url']}/ports/8000/echo", content=content)
    assert seen["sha256"] == hashlib.sha256(body).hexdigest()


def test_a_slow_reader_slows_the_guest_and_loses_nothing(site):
    def sent():
        return int(site.read("slow"))

    with streaming(site, "/ports/8000/blocks?count=96&note=slow") as answer:
        pieces, received = answer.iter_raw(), hashlib.sha256()
        for _ in range(20):
            received.update(next(pieces))
            time.sleep(0.02)
        eventually(lambda: has(site, "slow") and sent() == (time.sleep(0.5), sent())[1])
        assert sent() < 64
        for piece in pieces:
            received.update(piece)
    assert received.digest() == hashlib.sha256(BLOCK * 96).digest()


def test_a_client_that_leaves_frees_the_guest(site):
    with streaming(site, "/ports/8000/blocks?count=100000&note=left") as answer:
        next(answer.iter_raw())
    eventually(lambda: has(site, "left.stopped"))


def test_events_arrive_as_they_are_sent(site):
    with streaming(site, "/ports/8000/events?after=go") as answer:
        lines = filter(None, answer.iter_lines())
        assert next(lines) == "data: first"
        site.write("go", b"")
        assert list(lines) == ["data: second"]


def test_requests_at_once_wake_a_hibernating_sandbox(any_site):
    assert any_site.ok("POST", "/hibernate")["state"] == "hibernating"
    with ThreadPoolExecutor(10) as pool:
        targets = pool.map(lambda n: any_site.ok("GET", f"/ports/8000/echo/{n}")["target"], range(10))
        assert list(targets) == [f"/echo/{n}" for n in range(10)]
    assert any_site.state == "running"


NONSENSE = {
    "nothing": b"",
    "another protocol": b"SSH-2.0-OpenSSH\r\n\r\n",
    "binary": bytes(range(256)),
    "no such status": b"HTTP/1.1 999 What\r\n\r\n",
    "two lengths": b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
    "a long head": b"HTTP/1.1 200 OK\r\nX: " + b"a" * 70_000 + b"\r\n\r\n",
    "an endless head": b"HTTP/1.1 200 OK\r\n" + b"X: a\r\n" * 200_000,
    "endless interim answers": b"HTTP/1.1 100 Continue\r\n\r\n" * 1000,
    "an unasked upgrade": b"HTTP/1.1 101 Switching\r\nUpgrade: websocket\r\n\r\n",
}


@pytest.mark.parametrize("kind", NONSENSE)
def test_nonsense_from_the_guest_is_a_502(site, kind):
    site.write("raw", NONSENSE[kind])
    assert error_of(site("GET", "/ports/8000/raw?file=raw")) == (502, "bad_port_answer")


ODD = {
    "HTTP/1.0": (b"HTTP/1.0 200 OK\r\n\r\nok", b"ok"),
    "early hints": (b"HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 200 OK\r\n\r\nok", b"ok"),
    "a control character": (b"HTTP/1.1 200 OK\r\nX: a\x01b\r\n\r\nok", b"ok"),
    "a length beside chunks": (
        b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
        b"ok",
    ),
    "a second answer": (b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nokHTTP/1.1 200 OK\r\n\r\n", b"ok"),
    "a length without a body": (b"HTTP/1.1 204 None\r\nContent-Length: 5\r\n\r\n", b""),
}


@pytest.mark.parametrize("kind", ODD)
def test_an_odd_answer_is_passed_on_well_formed(site, kind):
    site.write("raw", ODD[kind][0])
    answer = site("GET", "/ports/8000/raw?file=raw")
    assert answer.is_success and answer.content == ODD[kind][1]


@pytest.mark.parametrize(
    "rest", [b"Content-Length: 9\r\n\r\nhalf", b"Transfer-Encoding: chunked\r\n\r\n2\r\nok\r\n"]
)
def test_a_cut_answer_does_not_look_whole(site, rest):
    site.write("raw", b"HTTP/1.1 200 OK\r\n" + rest)
    with pytest.raises(httpx.RemoteProtocolError):
        site("GET", "/ports/8000/raw?file=raw")
