import asyncio
import re

import pytest
import sqlalchemy as sa

from tests.harness.api import SECRET, Api, error_of
from tests.harness.waiting import eventually
from traforetto.common.api.errors import ApiError
from traforetto.common.auth.callers import CLIENT_SCOPES
from traforetto.common.auth.tokens import verify_token
from traforetto.common.tasks import Tasks
from traforetto.hub import keys as keys_module
from traforetto.hub.database import opened_database
from traforetto.hub.keys import DEVELOPER, Keys
from traforetto.hub.models import KeyRequest
from traforetto.hub.settings import HubSettings
from traforetto.hub.tables import api_keys

WANTED = KeyRequest(client_id="alice", name="test")


def caller_of(answer):
    return verify_token(answer.json()["token"], [SECRET.encode()], "traforetto", "traforetto").caller


def test_a_key_is_shown_once_works_and_is_revoked_at_once(any_hub):
    answer = any_hub.admin("POST", "/api/keys", json={"client_id": "zoë", "name": "laptop"})
    assert answer.status_code == 201
    made = answer.json()
    key, path = made.pop("key"), f"/api/keys/{made['key_id']}"
    assert re.fullmatch("e2b_[0-9a-f]{80}", key)
    any_hub.new_key("another")
    assert any_hub.admin.ok("GET", "/api/keys", params={"client_id": "zoë"}) == {"keys": [made]}
    caller = caller_of(any_hub.trade(key))
    assert (caller.client_id, caller.scopes, caller.admin) == ("zoë", CLIENT_SCOPES, False)

    assert any_hub.admin("DELETE", path).status_code == 204
    assert error_of(any_hub.trade(key)) == (401, "invalid_key")
    for gone in (path, "/api/keys/%00", f"/api/keys/{key}"):
        assert error_of(any_hub.admin("DELETE", gone)) == (404, "key_not_found")
    assert key[20:] not in any_hub.log_path.read_text()
    assert any_hub.logs("key_revoked")[-1]["key_id"] == made["key_id"]


def test_a_key_expires_and_its_tokens_with_it(any_hub):
    assert any_hub.trade(any_hub.new_key(ttl_seconds=50)).json()["ttl_seconds"] <= 50
    key = any_hub.new_key(ttl_seconds=1)
    eventually(lambda: any_hub.trade(key).status_code == 401)
    assert "expired" in any_hub.trade(key).text


def test_a_token_has_the_scopes_of_its_key(any_hub):
    key = any_hub.new_key(scopes=["sandbox:read", "sandbox:exec", "sandbox:read"])
    assert caller_of(any_hub.trade(key)).scopes == {"sandbox:read", "sandbox:exec"}


def test_only_an_admin_manages_keys_and_only_a_key_is_traded(hub):
    key = hub.new_key()
    by_key = {"Authorization": f"Bearer {key}"}
    by_its_token = {"Authorization": f"Bearer {hub.trade(key).json()['token']}"}
    for route in (("POST", "/api/keys"), ("GET", "/api/keys"), ("DELETE", f"/api/keys/key_{key[4:20]}")):
        assert error_of(Api(hub.url)(*route)) == (401, "missing_token")
        assert error_of(Api(hub.url)(*route, headers=by_key)) == (401, "invalid_token")
        assert error_of(Api(hub.url)(*route, headers=by_its_token)) == (403, "forbidden")
    for headers in ({}, by_its_token):
        assert error_of(Api(hub.url)("POST", "/api/tokens", headers=headers)) == (401, "invalid_key")


@pytest.mark.parametrize(
    "fields",
    [
        {"client_id": ""},
        {"client_id": "a\0"},
        {"client_id": "alice "},
        {"name": "x" * 257},
        {"scopes": []},
        {"scopes": ["fleet:operate"]},
        {"scopes": "sandbox:exec"},
        {"ttl_seconds": 0},
        {"ttl_seconds": True},
        {"ttl_seconds": 10**30},
        {"admin": True},
    ],
)
def test_a_bad_field_is_named(hub, fields):
    answer = hub.admin("POST", "/api/keys", json={"client_id": "a", "name": "b"} | fields)
    assert error_of(answer) == (400, "invalid_request") and next(iter(fields)) in answer.text


async def test_wrong_keys_cost_no_query_and_a_crowd_shares_one(store):
    async with opened_database(HubSettings(**store)) as database:
        keys = Keys(database, Tasks(), b"s" * 32, True)
        made = await keys.create(WANTED)
        row = await database.run(lambda c: c.execute(api_keys.select()).one())
        assert made.key[20:68] not in repr(row) and bytes.fromhex(made.key[20:68]) not in row.digest
        queries = []
        sa.event.listen(database._engine, "commit", queries.append)
        changed = made.key[:30] + "01"[made.key[30] == "0"] + made.key[31:]
        for wrong in ("", "e2b_", "e2b_" + "0" * 80, "é" * 84, made.key[:-1], made.key_id, changed):
            with pytest.raises(ApiError, match="unknown"):
                await keys.holder(wrong)
        with pytest.raises(ApiError, match="unknown"):
            await keys.holder_by_id("development")
        assert queries == []
        holders = await asyncio.gather(*(keys.holder(made.key) for _ in range(50)))
        assert len(queries) == 1
        assert set(holders) == {await keys.holder_by_id(made.key_id)}

        # Whoever reads the database can make a checksum, and still lacks the random part.
        with pytest.raises(ApiError, match="unknown"):
            await keys.holder(changed[:68] + keys._checksum(changed[4:68]))


async def test_a_client_has_a_limit_of_keys(store, monkeypatch):
    monkeypatch.setattr(keys_module, "MAX_KEYS_OF_CLIENT", 1)
    async with opened_database(HubSettings(**store)) as database:
        keys = Keys(database, Tasks(), b"s" * 32, True)
        await keys.create(WANTED)
        await keys.create(KeyRequest(client_id="bob", name="test"))
        with pytest.raises(ApiError, match="revoke some"):
            await keys.create(WANTED)


async def test_in_development_mode_any_key_is_the_developers(tmp_path):
    async with opened_database(HubSettings(state_dir=tmp_path)) as database:
        keys = Keys(database, Tasks(), b"s" * 32, False)
        assert await keys.holder("") == await keys.holder_by_id("development") == DEVELOPER
