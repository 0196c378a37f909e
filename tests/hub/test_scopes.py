"""The claim `scopes`, at the controller and the worker."""

import pytest

from tests.harness.api import Api, error_of
from traforetto import AsyncSandbox, errors
from traforetto.common.auth.callers import Scope
from traforetto.hub.fleet import FleetClients
from traforetto.hub.keys import KeyHolder
from traforetto.hub.settings import HubSettings

pytestmark = pytest.mark.quick


FORBIDDEN = (403, "forbidden")


def test_scopes_hold_at_the_controller_and_through_a_redirect(cluster, box):
    reader = cluster.api_for("alice", scopes=["sandbox:read", "of:a-later-version"])
    assert reader("GET", box.path).history
    assert reader.ok("GET", box.path)["sandbox_id"] == box.id
    for route in (("POST", "/sandboxes"), ("GET", "/sandboxes"), ("GET", "/images"), ("DELETE", box.path)):
        assert error_of(reader(*route)) == FORBIDDEN
    refused = reader("POST", f"{box.path}/exec", json={"command": "true"})
    assert error_of(refused) == FORBIDDEN and "only these scopes: sandbox:read" in refused.text


def test_scopes_only_narrow(cluster, box):
    assert error_of(cluster.api_for("alice", scopes=["fleet:operate"])("GET", "/workers")) == FORBIDDEN
    assert error_of(cluster.api_for("alice", scopes=[])("GET", box.path)) == FORBIDDEN
    for wrong in ("sandbox:read", [1], {"sandbox:read": True}):
        assert error_of(cluster.api_for("alice", scopes=wrong)("GET", box.path)) == (401, "invalid_token")


def test_a_sandboxs_token_can_do_no_more_than_its_maker(cluster, box):
    maker = cluster.api_for("alice", scopes=["sandbox:manage", "sandbox:read"])
    headers = {"Authorization": f"Bearer {maker.ok('POST', f'{box.path}/tokens')['token']}"}
    api = Api(cluster.url)
    assert api("GET", box.path, headers=headers).status_code == 200
    assert error_of(api("POST", f"{box.path}/exec", headers=headers, json={"command": "true"})) == FORBIDDEN
    assert error_of(api("DELETE", box.path, headers=headers)) == FORBIDDEN


async def test_the_hub_acts_for_a_holder_within_its_scopes(cluster, box):
    fleet = FleetClients(HubSettings(controller=cluster.url, jwt_secret=cluster.env["TRAFORETTO_JWT_SECRET"]))
    reader = fleet.client_for(KeyHolder("key", "alice", frozenset({Scope.READ})))
    with pytest.raises(errors.ForbiddenError):
        await (await AsyncSandbox.connect(box.id, client=reader)).run("true")
    with pytest.raises(errors.ForbiddenError):
        await AsyncSandbox.connect(box.id, client=fleet.client_of("bob"))
    owned = await AsyncSandbox.connect(box.id, client=fleet.client_of("alice"))
    assert (await owned.run("echo hi")).stdout == "hi\n"
