import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.api import Api, error_of
from tests.harness.apps import PASSWORD, App, new_account, signed_in, with_key
from tests.harness.cluster import TRAFORETTO, flags_of
from tests.harness.waiting import eventually
from traforetto.hub.operations import OPERATIONS

ANYBODY = {"sign_in", "trade_key", "get_health", "get_metrics", "get_openapi", "hear_push"}
ANY_CALLER = {"get_me", "list_apps"}
SESSION = {"sign_out", "change_password", "create_own_key", "list_own_keys", "revoke_own_key"}
VIEWER = {"get_app", "get_function"} | {
    f"list_{part}"
    for part in ("hosts", "routes", "secrets", "triggers", "functions", "versions", "runs", "members")
}
EDITOR = VIEWER | {"add_route", "set_secret", "add_trigger", "save_function", "roll_back", "invoke_function"}
APP_ADMIN = EDITOR | {"claim_host", "release_host", "set_member", "remove_member"}
APP_ADMIN |= {f"delete_{part}" for part in ("app", "route", "secret", "trigger", "function")}
ALL = {operation.name for operation in OPERATIONS} - ANYBODY


def let_in(api, app):
    """The operations that get past the gate. Each is sent with a query that it then refuses, and so changes nothing."""
    names = set()
    for operation in sorted(OPERATIONS, key=lambda operation: operation.name == "sign_out"):
        if operation.name not in ANYBODY:
            answer = api(
                operation.method, re.sub(r"{\w+}", "x", operation.path.replace("{app}", app.slug)) + "?no=1"
            )
            if answer.is_success or error_of(answer)[1] in ("invalid_request", "function_not_found"):
                names.add(operation.name)
            else:
                assert error_of(answer)[1] in (
                    "forbidden",
                    "app_not_found",
                    "missing_token",
                    "invalid_token",
                ), answer.text
    return names


def member_of(app, role):
    username = new_account(app.hubs[0])
    app.ok("PUT", f"/members/{username}", json={"role": role})
    return username


def key_of(session, **fields):
    return session.ok("POST", "/api/me/keys", json={"name": "test", **fields})["key"]


def test_every_role_against_every_route(app, hubs):
    hub, other = hubs[-1], App(hubs)
    roles = {"olga": ALL, new_account(hub, "admin"): ALL, member_of(other, "app_admin"): set()}
    roles |= {
        member_of(app, "app_admin"): APP_ADMIN,
        member_of(app, "editor"): EDITOR,
        member_of(app, "viewer"): VIEWER,
    }
    for username, allowed in roles.items():
        session = signed_in(hub, username)
        by_key = allowed & (APP_ADMIN | {"create_app"})
        assert let_in(with_key(hub, key_of(session)), app) == ANY_CALLER | by_key
        assert let_in(with_key(hub, key_of(session, scopes=["app:read"])), app) == ANY_CALLER | (
            allowed & VIEWER
        )
        if allowed:
            bound = with_key(hub, key_of(session, app=app.slug))
            assert (let_in(bound, app), let_in(bound, other)) == (
                ANY_CALLER | (allowed & APP_ADMIN),
                ANY_CALLER,
            )
            assert [one["slug"] for one in bound.ok("GET", "/api/apps")["apps"]] == [app.slug]
        else:
            assert [one["slug"] for one in session.ok("GET", "/api/apps")["apps"]] == [other.slug]
            assert error_of(session("GET", app.path)) == error_of(session("GET", "/api/apps/none"))
            assert session("POST", "/api/me/keys", json={"name": "k", "app": app.slug}).status_code == 404
        assert let_in(session, app) == ANY_CALLER | SESSION | allowed
    assert let_in(hub.admin, app) == ALL - SESSION
    for stranger in (Api(hub.url), Api(hub.url, "a-client"), with_key(hub, hub.new_key())):
        assert let_in(stranger, app) == set()


def test_a_bound_key_is_its_app_in_the_fleet_only_for_an_editor(app, hubs, cluster):
    username = member_of(app, "editor")
    key = key_of(signed_in(hubs[0], username), app=app.slug)

    def listing():
        traded = hubs[0].trade(key).json()
        assert traded["client_id"] == app.created["app_id"]
        return cluster.api(
            "GET", "/sandboxes", headers={"Authorization": f"Bearer {traded['token']}"}
        ).status_code

    assert listing() == 200
    app.ok("PUT", f"/members/{username}", json={"role": "viewer"})
    assert listing() == 403


def test_deactivating_ends_sessions_and_keys_at_every_hub(hubs):
    username, other = new_account(hubs[0]), signed_in(hubs[0], new_account(hubs[0]))
    session = signed_in(hubs[-1], username)
    key = key_of(session)
    assert hubs[-1].trade(key).status_code == 201 and other.ok("GET", "/api/me/keys") == {"keys": []}
    assert error_of(other("DELETE", f"/api/me/keys/key_{key[4:20]}")) == (404, "key_not_found")
    hubs[0].admin.ok("PATCH", f"/api/accounts/{username}", json={"active": False})
    assert (
        error_of(session("POST", "/api/sessions", json={"username": username, "password": PASSWORD}))[0]
        == 401
    )
    hubs[0].admin.ok("PATCH", f"/api/accounts/{username}", json={"active": True})
    assert error_of(session("GET", "/api/me")) == (401, "invalid_session")
    assert error_of(with_key(hubs[-1], key)("GET", "/api/me")) == (401, "invalid_key")
    eventually(lambda: hubs[-1].trade(key).status_code == 401)


def test_only_an_owner_touches_an_owner_and_one_always_stays(hubs):
    admin = signed_in(hubs[0], name := new_account(hubs[0], "admin"))
    for method, path, body in (
        ("PATCH", "/olga", {"password": "taken over now"}),
        ("PATCH", f"/{name}", {"role": "owner"}),
        ("DELETE", "/olga", None),
        ("POST", "", {"username": "new", "password": PASSWORD, "role": "owner"}),
    ):
        assert error_of(admin(method, f"/api/accounts{path}", json=body)) == (403, "forbidden")
    for method, body in (("PATCH", {"role": "admin"}), ("PATCH", {"active": False}), ("DELETE", None)):
        assert error_of(hubs[0].admin(method, "/api/accounts/olga", json=body)) == (409, "last_owner")

    def demote(hub, username):
        return hub.admin("PATCH", f"/api/accounts/{username}", json={"role": "member"}).status_code

    owners = ["olga", new_account(hubs[0], "owner")]
    with ThreadPoolExecutor() as threads:
        assert sorted(threads.map(demote, (hubs[0], hubs[-1]), owners)) == [200, 409]
    hubs[0].admin.ok("PATCH", "/api/accounts/olga", json={"role": "owner"})
    hubs[0].admin.ok("DELETE", f"/api/accounts/{owners[1]}")


def test_a_session_counts_only_from_the_hubs_own_pages(hubs):
    hub, login = hubs[0], {"username": " OLGA ", "password": PASSWORD}
    session = Api(hub.url)
    assert re.search(
        "HttpOnly.*SameSite=strict", session("POST", "/api/sessions", json=login).headers["set-cookie"]
    )
    for headers in ({"origin": "http://a.localhost"}, {"origin": "null"}, {"sec-fetch-site": "same-site"}):
        for path, body in (("/api/apps", {"slug": "forged"}), ("/api/sessions", login)):
            assert error_of(session("POST", path, headers, json=body)) == (403, "foreign_origin")
    assert session("GET", "/api/me", {"origin": hub.url}).json()["name"] == "olga"
    cookie, secure = (
        f"traforetto_session={session.http.cookies['traforetto_session']}",
        {"x-forwarded-proto": "https"},
    )
    assert session("GET", "/api/me", secure).status_code == 401
    assert re.match(
        "__Host-.*Secure", Api(hub.url)("POST", "/api/sessions", secure, json=login).headers["set-cookie"]
    )
    session.ok("DELETE", "/api/sessions/current")
    for value in (cookie, "traforetto_session=a.b", b"traforetto_session=\xe9.\xe9"):
        assert error_of(session("GET", "/api/me", {"cookie": value})) == (401, "invalid_session")


def test_guessing_is_limited_across_hubs_and_the_host_can_reset_a_password(hubs):
    username = new_account(hubs[0])
    first, second = (signed_in(hubs[0], username) for _ in range(2))
    first.ok("PUT", "/api/me/password", json={"current_password": PASSWORD, "password": "cafe\u0301 au lait"})
    assert (first("GET", "/api/me").status_code, second("GET", "/api/me").status_code) == (200, 401)
    signed_in(hubs[-1], username, "caf\xe9 au lait")

    def guess(number, password="a wrong guess"):
        return Api(hubs[-(number % 2)].url)(
            "POST", "/api/sessions", json={"username": username, "password": password}
        )

    with ThreadPoolExecutor(4) as threads:
        assert (
            sorted(answer.status_code for answer in threads.map(guess, range(13))) == [401] * 10 + [429] * 3
        )
    assert int(guess(0, "caf\xe9 au lait").headers["retry-after"]) > 60

    where = flags_of({name: hubs[0].settings.get(name) for name in ("state_dir", "database_url")})
    reset = subprocess.run(
        [*TRAFORETTO, "passwd", username, *where], input=b"from the host\r\n", capture_output=True
    )
    assert reset.returncode == 0, reset.stderr
    assert (guess(0, "from the host").status_code, first("GET", "/api/me").status_code) == (201, 401)
    assert not any("lait" in hub.log_path.read_text() for hub in hubs)


@pytest.mark.parametrize("name", ["%00", "%C3%A9", "x" * 300, "%27%20OR%201=1"])
def test_odd_names_in_paths_are_not_found(app, name):
    for path in (f"/api/apps/{name}", f"{app.path}/functions/{name}", f"{app.path}/functions/{name}/runs"):
        assert app.admin("GET", path).status_code == 404
