import time

import httpx
import jwt
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from tests.harness.api import SECRET, bearer, error_of, token

pytestmark = pytest.mark.quick


CLAIMS = ["client_id", "iss", "aud", "exp", "iat", "jti"]


def forged(secret=SECRET, algorithm="HS256", **changes):
    now = int(time.time())
    claims = {"client_id": "alice", "iss": "traforetto", "aud": "traforetto", "exp": now + 60, "iat": now}
    claims = claims | {"jti": str(time.time_ns())} | changes
    kept = {name: value for name, value in claims.items() if value is not None}
    return {"Authorization": f"Bearer {jwt.encode(kept, secret, algorithm)}"}


class TestProduction:
    @pytest.mark.parametrize("route", ["POST /sandboxes", "GET /sandboxes", "GET /workers", "POST /cleanup"])
    def test_routes_without_an_id_validate_at_the_controller(self, cluster, route):
        method, path = route.split()
        assert error_of(httpx.request(method, cluster.url + path)) == (401, "missing_token")
        assert error_of(httpx.request(method, cluster.url + path, headers=forged("x" * 32))) == (
            401,
            "invalid_token",
        )

    @pytest.mark.filterwarnings("ignore:The HMAC key")
    def test_both_services_refuse_every_kind_of_bad_token(self, cluster, box):
        bad = [
            *(forged(**{claim: None}) for claim in CLAIMS),
            forged(iss="other"),
            forged(aud="other"),
            forged(aud="traforetto/workers"),
            forged(exp=int(time.time()) - 1),
            forged(exp=10**400),
            forged(iat=int(time.time()) + 3600),
            forged(client_id=7),
            forged(client_id=""),
            forged(algorithm="HS512"),
            forged(None, "none"),
            {"Authorization": f"Basic {token()}"},
        ]
        with httpx.Client() as http:
            for url in (f"{cluster.url}/sandboxes", box.created["url"]):
                assert http.get(url, headers=forged()).status_code == 200
                assert [http.get(url, headers=headers).status_code for headers in bad] == [401] * len(bad)

    def test_a_token_passes_each_service_once_unless_it_is_reusable(self, cluster):
        once, reusable = bearer(), bearer(reusable=True)
        created = cluster.api.ok("POST", "/sandboxes", headers=once)
        assert error_of(cluster.api("POST", "/sandboxes", headers=once)) == (401, "token_replayed")
        assert error_of(cluster.api("GET", created["url"], headers=once)) == (401, "token_replayed")
        for method in ("GET", "GET", "DELETE"):
            cluster.api.ok(method, f"/sandboxes/{created['sandbox_id']}", headers=reusable)

    def test_only_the_owner_and_an_admin_may_touch_a_sandbox(self, cluster, box):
        mallory = cluster.api_for("mallory")
        for route in [
            "GET ", "DELETE ", "PATCH /lease?ttl_seconds=1", "POST /exec", "GET /exec/x", "DELETE /exec/x",
            "GET /exec/x/frames", "POST /exec/x/stdin", "PUT /files?path=x", "GET /files?path=x", "GET /files/list",
            "DELETE /files?path=x", "POST /hibernate", "POST /wake", "POST /stop", "POST /start", "POST /restart",
            "POST /fork", "GET /stats", "GET /logs", "POST /tokens", "POST /sessions", "GET /sessions",
            "GET /sessions/x", "DELETE /sessions/x",
        ]:  # fmt: skip
            method, path = route.split(" ")
            assert error_of(mallory(method, box.path + path)) == (403, "forbidden"), route
        with pytest.raises(InvalidStatus, match="403"):
            connect(f"ws{box.created['url'][4:]}/exec/ws?command=true", additional_headers=bearer("mallory"))
        assert mallory.ok("GET", "/sandboxes")["sandboxes"] == []
        assert cluster.admin.ok("GET", box.path)["sandbox_id"] == box.id
        assert error_of(cluster.api("GET", "/workers")) == (403, "forbidden")
        assert error_of(cluster.api("GET", "/workers", headers=forged(admin="true"))) == (403, "forbidden")

    def test_the_other_header_survives_the_redirect_by_itself(self, cluster, box):
        answer = httpx.get(
            cluster.url + box.path, headers={"X-Traforetto-Token": token()}, follow_redirects=True
        )
        assert (answer.status_code, str(answer.url)) == (200, box.created["url"])

    def test_a_handoff_is_good_for_its_own_request_and_once(self, cluster, box):
        box.write("a", b"a")
        location = httpx.get(f"{cluster.url}{box.path}/files?path=a", headers=bearer(reusable=True)).headers[
            "location"
        ]
        for method, url in [
            ("DELETE", location),
            ("GET", location.replace("path=a", "path=b")),
            ("GET", location.replace("/files?", "/files/list?")),
            ("GET", location[:-4]),
        ]:
            assert error_of(httpx.request(method, url)) == (401, "invalid_handoff")
        assert httpx.get(location).content == b"a"
        assert error_of(httpx.get(location)) == (401, "token_replayed")

    def test_a_worker_creates_only_what_was_placed(self, cluster):
        worker = cluster.workers[0].url
        assert error_of(cluster.api("POST", f"{worker}/sandboxes")) == (403, "not_placed")
        location = httpx.post(f"{cluster.url}/sandboxes", headers=bearer()).headers["location"]
        assert error_of(cluster.api("POST", location, json={"cpu": 4})) == (403, "not_placed")
        assert error_of(cluster.api_for("mallory")("POST", location)) == (403, "not_placed")
        cluster.api.ok("DELETE", cluster.api.ok("POST", location)["url"])

    def test_a_clients_token_cannot_speak_for_a_worker_or_the_controller(self, cluster):
        for path in ("/fleet/heartbeat", "/fleet/place"):
            assert error_of(cluster.admin("POST", path)) == (401, "invalid_token")
        for path in ("/fleet/sandboxes", "/fleet/cleanup"):
            assert error_of(cluster.admin("POST", cluster.workers[0].url + path)) == (403, "forbidden")

    def test_a_sandboxes_token_works_there_and_cannot_outgrow_it(self, cluster, box):
        scoped = {"Authorization": f"Bearer {box.ok('POST', '/tokens', json={'ttl_seconds': 60})['token']}"}
        for _ in range(2):
            assert box.ok("POST", "/exec?wait=30", json={"command": "true"}, headers=scoped)["exit_code"] == 0
        with cluster.api.create() as other:
            for method, path in [
                ("GET", other.path), ("POST", "/sandboxes"), ("GET", "/sandboxes"), ("DELETE", box.path),
                ("POST", f"{box.path}/tokens"), ("POST", f"{box.path}/fork"), ("PATCH", f"{box.path}/lease"),
            ]:  # fmt: skip
                assert error_of(cluster.api(method, path, headers=scoped)) == (403, "forbidden"), path

    def test_both_services_report_the_mode(self, cluster):
        for service in (cluster.controller, cluster.workers[0]):
            assert service.metric("service_auth_mode") == 1
            assert not service.logs("development_mode")


class TestDevelopment:
    def test_both_services_warn_and_holding_the_id_is_access(self, open_cluster):
        for service in (open_cluster.controller, open_cluster.workers[0]):
            assert "\nservice_auth_mode" in httpx.get(f"{service.url}/metrics").text
            assert service.metric("service_auth_mode") == 0
            assert service.logs("development_mode")[0]["level"] == "warning"
        with open_cluster.api.create() as box:
            assert box("GET", headers={"Authorization": "Bearer nonsense"}).status_code == 200
            assert box.ok("POST", "/tokens")["token"] is None

    def test_a_web_page_cannot_drive_either_service(self, open_cluster):
        with open_cluster.api.create() as box, httpx.Client(follow_redirects=True) as http:
            for url in (f"{open_cluster.url}/sandboxes", open_cluster.url + box.path, box.created["url"]):
                for origin in ("http://evil.example", "null", "http://127.0.0.1:9", "http://["):
                    assert error_of(http.get(url, headers={"Origin": origin})) == (403, "foreign_origin")
                assert error_of(http.get(url, headers={"Host": "evil.example"})) == (403, "foreign_host")
                assert http.get(url, headers={"Origin": open_cluster.url}).status_code == 200
            with pytest.raises(InvalidStatus, match="403"):
                connect(f"ws{box.created['url'][4:]}/exec/ws?command=true", origin="http://evil.example")

    def test_a_worker_still_creates_only_what_was_placed(self, open_cluster):
        assert error_of(httpx.post(f"{open_cluster.workers[0].url}/sandboxes")) == (403, "not_placed")


@pytest.mark.parametrize(
    ("which", "settings", "reason"),
    [
        ("open_cluster", {"jwt_secret": SECRET}, "the controller is in development mode"),
        ("cluster", {"jwt_secret": None}, "the controller is in production mode"),
        ("cluster", {"jwt_secret": "y" * 32}, "signature does not match"),
        ("cluster", {"hostname": "WORKER-0"}, "already has the hostname"),
        ("cluster", {"drivers": "process"}, "production mode refuses it"),
    ],
)
def test_a_worker_that_does_not_belong_is_refused_with_the_reason(request, which, settings, reason):
    cluster = request.getfixturevalue(which)
    worker = cluster.new_worker(**settings)
    cluster.workers.remove(worker)
    if "jwt_secret" in settings:
        worker.env.pop("TRAFORETTO_JWT_SECRET", None)
    worker.log_path.write_text("")
    assert worker.launch().process.wait(90) == 2
    assert reason in worker.log_path.read_text().splitlines()[-1]
