"""Our own client and CLI, with a key."""

import json
import pickle
from types import SimpleNamespace

import pytest

from tests.harness.api import SECRET, token
from tests.harness.hub import Hub
from tests.harness.sdk import Cli
from traforetto import AsyncSandbox, Client, Sandbox, errors
from traforetto.client.transport import key_tokens

pytestmark = pytest.mark.quick


@pytest.fixture
def clock(monkeypatch):
    """The one by which the client judges its token's age."""
    clock = SimpleNamespace(now=1e10)
    monkeypatch.setattr(key_tokens, "time", SimpleNamespace(time=lambda: clock.now))
    monkeypatch.setattr(key_tokens, "_cache", {})
    return clock


def test_a_key_and_the_hubs_url_are_enough(hub, cluster):
    client = Client(hub_url=hub.url, api_key=(key := hub.new_key("keyed")))
    with Sandbox.create(client=client) as box:
        assert pickle.loads(pickle.dumps(box)).run("echo hi").stdout == "hi\n"
        assert cluster.api_for("keyed")("GET", f"/sandboxes/{box.id}").status_code == 200
        with pytest.raises(errors.ForbiddenError):
            Sandbox.connect(box.id, client=Client(hub_url=hub.url, api_key=hub.new_key("bob")))
    assert client.url == cluster.url and key not in repr(client)


async def test_the_asynchronous_client_takes_a_key_too(hub):
    async with await AsyncSandbox.create(client=Client(hub_url=hub.url, api_key=hub.new_key())) as box:
        assert (await box.run("echo hi")).stdout == "hi\n"


def test_a_token_is_kept_then_renewed_early_and_a_revoked_key_gets_none(hub, clock):
    key, before = hub.new_key(), hub.metric("hub_key_trades_total")

    def trades_after(seconds):
        clock.now += seconds
        Sandbox.list(client=Client(hub_url=hub.url, api_key=key))
        return hub.metric("hub_key_trades_total") - before

    assert [trades_after(seconds) for seconds in (0, 29, 2, 1, 600)] == [1, 1, 2, 2, 3]
    hub.admin.ok("DELETE", f"/api/keys/key_{key[4:20]}")
    for seconds in (31, 0):
        with pytest.raises(errors.AuthenticationError, match="revoked"):
            trades_after(seconds)


def test_a_token_serves_on_while_the_hub_is_away(cluster, clock):
    with Hub(cluster, public_controller_url="http://127.0.0.1:1") as hub:
        client = Client(cluster.url, hub_url=hub.url, api_key=(key := hub.new_key("idle")), retry_seconds=0)
        assert hub.trade(key).json()["controller_url"] == "http://127.0.0.1:1"
        assert Sandbox.list(client=client) == []
    clock.now += 40
    assert Sandbox.list(client=client) == []
    clock.now += 40
    with pytest.raises(errors.UnavailableError, match=hub.url):
        Sandbox.list(client=client)


def test_what_is_missing_or_wrong_is_named(hub, cluster):
    for settings, message in (
        ({"api_key": "e2b_00"}, "set TRAFORETTO_HUB_URL"),
        ({"hub_url": hub.url}, "set TRAFORETTO_API_KEY"),
        ({"hub_url": "hub:8082", "api_key": "e2b_00"}, "the hub's URL"),
        ({"hub_url": hub.url, "api_key": token()}, "belongs in TRAFORETTO_TOKEN"),
        ({"hub_url": hub.url, "api_key": "two words"}, "copy it again"),
        ({"hub_url": cluster.url, "api_key": "e2b_00"}, "is no hub"),
    ):
        with pytest.raises(errors.ConfigurationError, match=message):
            Sandbox.list(client=Client(**settings))


def test_only_the_hub_judges_a_keys_form_and_a_key_given_as_a_token_is_named(hub, cluster):
    with pytest.raises(errors.AuthenticationError, match="key"):
        Sandbox.list(client=Client(hub_url=hub.url, api_key="key_00"))
    with pytest.raises(errors.AuthenticationError, match="belongs in TRAFORETTO_API_KEY"):
        Sandbox.list(client=Client(cluster.url, token=hub.new_key()))


def test_the_cli_makes_lists_uses_and_revokes_keys(hub, cluster):
    admin = Cli(TRAFORETTO_HUB_URL=hub.url, TRAFORETTO_JWT_SECRET=SECRET)
    key = admin.ok("keys", "create", "--client-id=cli", "--name=whole")
    made = json.loads(
        admin.ok(
            "keys", "create", "--client-id=cli", "--name=n", "--ttl=9d", "--scope=sandbox:read", "--json"
        )
    )
    _, whole, narrow = (line.split() for line in admin.ok("keys", "ls", "--client-id=cli").splitlines())
    assert whole[-2:] == ["never", "all"] and (narrow[0], narrow[-1]) == (made["key_id"], "sandbox:read")

    user = Cli(TRAFORETTO_HUB_URL=hub.url, TRAFORETTO_API_KEY=key)
    before = hub.metric("hub_key_trades_total")
    assert user.ok("run", "echo", "hi") == "hi"
    assert hub.metric("hub_key_trades_total") > before  # and so it started no cluster of its own
    assert "admin token" in user.refusal("keys")
    assert "only these scopes" in Cli(TRAFORETTO_HUB_URL=hub.url, TRAFORETTO_API_KEY=made["key"]).refusal(
        "ls"
    )

    assert key not in admin.refusal("keys", "rm", key, code=2)
    Cli(TRAFORETTO_HUB_URL=hub.url, TRAFORETTO_JWT_SECRET=SECRET, TRAFORETTO_API_KEY=key).ok(
        "keys", "rm", whole[0]
    )
    assert "revoked" in user.refusal("ls")
    assert "TRAFORETTO_HUB_URL" in Cli().refusal("keys", code=2)
