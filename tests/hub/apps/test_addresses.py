import pytest

from tests.harness.api import error_of
from tests.harness.apps import PASSWORD, App, signed_in
from tests.harness.waiting import eventually
from traforetto.hub.apps.paths import PathPattern

WHO = "handler = lambda ctx: [ctx.app, ctx.function, ctx.request.params]"


@pytest.mark.parametrize(
    ("one", "other", "conflict"),
    [
        ("/a", "/a/", True),
        ("/a/:x", "/a/:y", True),
        ("/a/:x", "/:y/b", True),
        ("/a/*", "/a/*", True),
        ("/%61", "/a", True),
        ("/a/:x", "/a/b", False),
        ("/a/:x", "/b/:x", False),
        ("/a/*", "/a", False),
        ("/a/*", "/a/b/*", False),
        ("/a/:x/c", "/:y/b/d", False),
    ],
)
def test_which_paths_conflict(one, other, conflict):
    assert (
        PathPattern.of(one).conflicts(PathPattern.of(other))
        == PathPattern.of(other).conflicts(PathPattern.of(one))
        == conflict
    )


def test_the_most_specific_route_wins(app):
    paths = {"all": "/*", "below": "/a/*", "named": "/a/:x", "exact": "/a/b"}
    for name, path in paths.items():
        app.save(name, WHO)
        app.route(path, name, "get")
    for path, wanted in {
        "/": ["all", {"*": ""}],
        "/ab": ["all", {"*": "ab"}],
        "/a": ["below", {"*": ""}],
        "/a/b/c": ["below", {"*": "b/c"}],
        "/a/c": ["named", {"x": "c"}],
        "/a/b/": ["exact", {}],
    }.items():
        assert app.visit(path).json()[1:] == wanted
    assert (app.visit("/a", "HEAD").status_code, app.visit("/a", "POST").headers["allow"]) == (200, "GET")
    clash = app("POST", "/routes", json={"method": "ANY", "path": "/:y/c", "function": "all"})
    assert error_of(clash) == (409, "route_conflict") and "GET /a/:x" in clash.text
    for path in ("a", "/a//b", "/a?b", "/*/a", "/a*", "/:x/:x", "/:", "/{x}", "/\0"):
        assert error_of(app("POST", "/routes", json={"path": path, "function": "all"})) == (
            400,
            "invalid_request",
        )


def test_the_most_specific_claim_wins_and_a_clash_is_refused(hubs):
    wide, tenants, exact = apps = [App(hubs) for _ in range(3)]
    for app, host in zip(
        apps, ("*.example.org", "{tenant}.eu.example.org", "Shöp.EU.example.org."), strict=True
    ):
        app.serve("f", WHO)
        app.ok("POST", "/hosts", json={"host": host})
    for host, app, params in (
        ("xn--shp-tna.eu.example.org", exact, {}),
        ("Acme.eu.example.org:443", tenants, {"tenant": "acme"}),
        ("a.b.eu.example.org", wide, {}),
        ("eu.example.org", wide, {}),
        (f"{exact.slug}.apps.test", exact, {}),
    ):
        wanted = [app.slug, "f", params | {"*": ""}]
        eventually(lambda host=host, wanted=wanted: wide.visit("/f", host=host).json() == wanted)
    assert exact.created["url"] == f"http://{exact.slug}.apps.test"
    taken = (
        "{x}.example.org",
        "*.eu.example.org",
        "hub.example.org",
        f"{wide.slug}.apps.test",
        "*.apps.test",
    )
    for host in (*taken, "later.localhost", "api.localhost"):
        refused = exact("POST", "/hosts", json={"host": host})
        assert error_of(refused) == (409, "host_conflict") and tenants.slug not in refused.text
    for host in (
        "127.0.0.1",
        "localhost",
        "*.org",
        "*",
        "a.*.org",
        "https://a.org",
        "a.org:80",
        "a b.org",
        "a..org",
    ):
        assert error_of(exact("POST", "/hosts", json={"host": host})) == (400, "invalid_request")
    assert error_of(wide.visit("/health", host="nobody.apps.test")) == (404, "app_not_found")
    assert wide.visit("/health", host="hub.example.org").json()["components"]["database"] == "ok"
    for app in apps:
        app.ok("DELETE")


def test_no_app_takes_a_name_that_an_admin_has_used_for_the_hub(app, hubs):
    login = {"username": "olga", "password": PASSWORD}
    assert app.visit("/api/sessions", "POST", host="console.example.net", json=login).status_code == 201
    assert error_of(app("POST", "/hosts", json={"host": "console.example.net"})) == (409, "host_conflict")
    app.ok("POST", "/hosts", json={"host": "*.example.net"})
    assert app.visit("/health", host="console.example.net", hub=0).status_code == 200
    assert error_of(app.admin("POST", "/api/apps", json={"slug": "api"})) == (409, "host_conflict")


def test_an_apps_host_serves_nothing_of_the_hub_and_shares_no_cookie(app, hubs):
    for path in ("/api/apps", "/health", "/metrics", "/ui", "/v2/sandboxes"):
        refused = app.visit(path, headers=app.admin.headers() | {"e2b-sandbox-id": "x"})
        assert error_of(refused) == (404, "route_not_found") and "this app" in refused.text
    source = """
        def handler(ctx):
            cookies = ["own=1; Domain=apps.test; Path=/", "traforetto_session=planted", "=traforetto_session=x"]
            headers = {"set-cookie": cookies, "location": "/api/apps", "x-accel-redirect": "/", "content-length": "1"}
            return {"statusCode": 307, "headers": headers, "body": ctx.request.headers}
    """
    app.serve("f", source)
    owner = signed_in(hubs[0], "olga")
    answer = app.visit(
        "/f", headers={"cookie": f"a=1; traforetto_session={owner.http.cookies['traforetto_session']}"}
    )
    assert answer.json()["cookie"] == "a=1" and answer.headers.get_list("set-cookie") == ["own=1; Path=/"]
    assert "x-accel-redirect" not in answer.headers and "access-control-allow-origin" not in answer.headers

    tried = owner("POST", f"{app.path}/functions/f/invoke")
    assert (tried.status_code, tried.json(), tried.headers["x-function-location"]) == (307, {}, "/api/apps")
    assert not {"set-cookie", "location"} & tried.headers.keys()
    assert "sandbox" in tried.headers["content-security-policy"]
