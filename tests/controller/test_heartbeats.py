import time
from types import SimpleNamespace

import pytest

from tests.controller.reports import Reporter, fleet_with
from tests.harness.api import SECRET, error_of
from traforetto.common.api.errors import ApiError
from traforetto.common.api.ids import worker_id_for
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.protocol.heartbeats import HEARTBEAT_PATH
from traforetto.common.settings import ServiceSettings

pytestmark = pytest.mark.quick


SETTINGS = ServiceSettings(jwt_secret=SECRET)


def test_a_report_must_be_valid_and_from_the_worker_that_it_names(make_cluster):
    cluster = make_cluster()
    cluster.controller.wait_until_serving()
    report = Reporter(fleet_with(), "a", auth_mode="production").entry.report.model_dump(mode="json")

    def send(sender, **changes):
        headers = Authenticator(SETTINGS, worker_id_for(sender)).worker_headers()
        return cluster.api.http.post(cluster.url + HEARTBEAT_PATH, json=report | changes, headers=headers)

    for wrong in ({"url": "ftp://x"}, {"clock": "soon"}, {"total": 1}):
        assert error_of(send("a", **wrong)) == (400, "invalid_request")
    assert error_of(send("b")) == error_of(send("b", protocol=0)) == (403, "forbidden")
    assert cluster.admin.ok("GET", "/workers")["workers"] == []
    assert send("a").status_code == 200


def test_a_workers_token_expires(monkeypatch):
    request, began = SimpleNamespace(headers=Authenticator(SETTINGS, "a").worker_headers()), time.time()
    controller = Authenticator(SETTINGS)
    assert controller.calling_worker(request).client_id == "a"
    monkeypatch.setattr(time, "time", lambda: began + 310)
    with pytest.raises(ApiError, match="expired"):
        controller.calling_worker(request)
