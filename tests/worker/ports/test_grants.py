import httpx
import pytest
from playwright.sync_api import sync_playwright

from tests.harness.api import SECRET, error_of, token
from tests.harness.tools import need
from tests.harness.waiting import eventually
from traforetto.common.api.errors import ApiError
from traforetto.worker.ports.address import Grant, Grants

PAGE = """<!doctype html><link rel="stylesheet" href="style.css"><p>a page</p><img src="dot.svg">
<script type="module" src="main.js"></script>"""
SCRIPT = """
const outcome = async (attempt) => { try { return await attempt() } catch (error) { return "refused" } };
const api = location.href.split("/ports/")[0];
const socketOutcome = (url) => new Promise((resolve) => {
  const socket = new WebSocket(url.replace("http", "ws"));
  socket.onmessage = (event) => resolve(event.data);
  socket.onerror = () => resolve("refused");
});
const put = {method: "PUT", headers: {"content-type": "application/json"}, body: "{}"};
const post = {method: "POST", body: '{"command": "touch ran"}'};
window.report = {
  origin: window.origin,
  echo: await (await fetch("../echo", put)).json(),
  socket: await socketOutcome(new URL("../raw?file=frame&upgrade=1&hang=1", location).href),
  storage: await outcome(() => localStorage.length),
  cookies: await outcome(() => document.cookie),
  serviceWorker: await outcome(() => navigator.serviceWorker.register("main.js")),
  exec: await outcome(async () => (await fetch(`${api}/exec`, post)).status),
  execSocket: await socketOutcome(`${api}/exec/ws?command=touch+ran`),
  known: JSON.stringify([location.href, document.referrer, performance.getEntries(), window.navigation?.entries()]),
};
"""


def get(url, **options):
    return httpx.get(url, trust_env=False, timeout=60, **options)


def link_to(box, sandbox_token, route="/ports/8000"):
    """The prefix with a grant."""
    answer = get(f"{box.created['url']}{route}?traforetto_token={sandbox_token}")
    assert answer.status_code == 307, answer.text
    return str(answer.next_request.url)


def test_a_token_in_the_url_is_swapped_for_a_grant(site):
    sandbox_token = site.ok("POST", "/tokens")["token"]
    url = f"{site.api.url}{site.path}/ports/8000/echo?a=%2f&traforetto_token={sandbox_token}&b"
    answer = get(url, follow_redirects=True)
    assert answer.json()["target"] == "/echo?a=%2f&b"
    assert sandbox_token not in answer.text + str(answer.url)
    assert answer.json()["headers"]["x-forwarded-prefix"] + "/echo" == answer.url.path


def test_a_grant_opens_one_port_of_one_sandbox_and_nothing_else(site, box):
    link = link_to(site, site.ok("POST", "/tokens")["token"])
    grant = link.partition("~")[2].rstrip("/")
    assert get(link).status_code == 200
    for other in (link.replace("/8000~", "/8001~"), link.replace(site.id, box.id), link.replace("~", "~A")):
        assert error_of(get(other)) == (401, "invalid_grant")
    as_token = get(f"{site.created['url']}/files?path=serving", headers={"X-Traforetto-Token": grant})
    assert error_of(as_token) == (401, "invalid_token")


def test_only_this_sandboxs_own_token_gets_a_grant(site, box):
    for given, refusal in [
        (token(), (403, "forbidden")),
        (box.ok("POST", "/tokens")["token"], (403, "forbidden")),
        ("nonsense", (401, "invalid_token")),
    ]:
        assert error_of(get(f"{site.created['url']}/ports/8000/?traforetto_token={given}")) == refusal


def test_a_grant_expires_with_its_token(site):
    link = eventually(lambda: link_to(site, site.ok("POST", "/tokens", json={"ttl_seconds": 2})["token"]))
    eventually(lambda: "has expired" in get(link).text, pause=0.3)


def test_a_grant_outlasts_a_rotation_of_the_secret_but_not_its_removal():
    old, new, grant = SECRET.encode(), b"n" * 32, Grant(100, False)
    sealed = Grants([old]).seal(grant, "sbx_a", 80)
    assert Grants([new, old]).open(sealed, "sbx_a", 80, 99) == grant
    with pytest.raises(ApiError, match="not for this port"):
        Grants([new]).open(sealed, "sbx_a", 80, 99)


def test_no_token_or_grant_is_logged(cluster, site):
    sandbox_token = site.ok("POST", "/tokens")["token"]
    link = link_to(site, sandbox_token)
    assert get(link).status_code == 200
    logged = cluster.workers[0].log_path.read_text()
    assert "/ports/" in logged and sandbox_token not in logged
    assert link.partition("~")[2].rstrip("/") not in logged


def test_a_browser_shows_a_page_that_cannot_reach_the_api(any_site):
    chromium = need("chromium", "chromium")
    any_site.write("app/index.html", PAGE)
    any_site.write("app/main.js", SCRIPT)
    any_site.write("app/style.css", "p { color: rgb(1, 2, 3) }")
    any_site.write("app/dot.svg", '<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7"/>')
    any_site.write("frame", b"\x81\x02hi")
    sandbox_token = any_site.ok("POST", "/tokens")["token"]
    query = f"?traforetto_token={sandbox_token}" if sandbox_token else ""
    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--no-proxy-server"]
        page = playwright.chromium.launch(executable_path=chromium, args=flags).new_page()
        page.set_default_timeout(90_000)
        page.goto(f"{any_site.api.url}{any_site.path}/ports/8000/app{query}")
        report = page.wait_for_function("window.report").json_value()
        assert page.evaluate("getComputedStyle(document.querySelector('p')).color") == "rgb(1, 2, 3)"
        assert page.evaluate("document.images[0].naturalWidth") == 7
    assert (report["origin"], report["echo"]["method"], report["socket"]) == ("null", "PUT", "hi")
    assert {report[name] for name in ("storage", "cookies", "serviceWorker", "execSocket")} == {"refused"}
    assert report["exec"] == (401 if sandbox_token else "refused")
    assert any_site.run("test -e ran").code == 1
    assert "/app/" in report["known"] and "traforetto_token" not in str(report)
