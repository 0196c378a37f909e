"""What the hub has encrypted, through rotations of the JWT secret."""

import os
import signal

import pytest

from tests.harness.api import SECRET
from tests.harness.apps import App
from tests.harness.hub import Hub
from tests.harness.waiting import eventually
from traforetto.common.auth.sealing import Sealer
from traforetto.hub.database import opened_database
from traforetto.hub.settings import HubSettings
from traforetto.hub.tables import secrets
from traforetto.hub.vault import Vault, open_vault

OWN, OLD, NEW = b"the database's own", b"old", b"new"


async def last_opens(store, starts, state_dir=None):
    """Whether the last of these hubs can read what the last release stored under OLD."""
    key = os.urandom(32)
    wrapped = Sealer([OLD], "vault key").seal(key, b"vault:000000")
    sealed = Vault([key], is_missing_keys=False).seal("kept", "here")
    async with opened_database(HubSettings(**store)) as database:
        await database.run(lambda c: c.execute(secrets.insert().values(name="vault:000000", value=wrapped)))
        for given in starts:
            vault = await database.run(lambda c, given=given: open_vault(c, given, OWN, state_dir))
    return vault.can_open(sealed, "here")


@pytest.mark.parametrize(
    ("starts", "opens"),
    [
        ([[OLD, NEW], [NEW, OLD], [NEW]], True),
        ([[OLD, NEW], [NEW]], True),
        ([[NEW, OLD], [NEW]], True),
        ([[NEW, OLD], [OLD], [NEW]], True),
        ([[NEW], [NEW, OLD], [NEW]], True),
        ([[NEW, OLD], [NEW], [OLD]], False),
    ],
)
async def test_one_start_with_both_secrets_is_enough_and_retires_the_old_one(tmp_path, starts, opens):
    assert await last_opens({"state_dir": tmp_path}, starts) is opens


@pytest.mark.parametrize(("last", "opens"), [([NEW], True), ([], False)])
async def test_a_state_folder_makes_up_for_both_steps_but_not_in_development_mode(
    store, tmp_path, last, opens
):
    assert await last_opens(store, [[OLD], last], tmp_path / "folder") is opens


def test_secrets_outlast_a_rotation_and_a_function_never_runs_without_one(cluster):
    def restart(current, previous=None):
        hub.env, hub.settings["jwt_previous_secret"] = hub.env | {"TRAFORETTO_JWT_SECRET": current}, previous
        hub.restart(signal.SIGTERM)

    other = "another secret of more than 32 bytes"
    with Hub(cluster) as hub:
        app = App([hub])
        app.save("f", "handler = lambda ctx: ctx.secrets")
        app.ok("PUT", "/secrets/S", json={"value": "kept"})
        restart(other)
        (hub.state_dir / "vault.key").rename(
            hub.state_dir / "aside"
        )  # as where only the database was restored
        restart(SECRET)
        assert app.invoke("f").status_code == 503 and "jwt_previous_secret" in app.runs("f")[0]["error"]
        assert app.ok("GET", "/secrets")["secrets"][0]["readable"] is False
        assert eventually(lambda: hub.logs("secrets_unreadable"))[0]["count"] == 1
        assert hub.admin.ok("GET", "/health")["components"]["secrets"] == "degraded"
        (hub.state_dir / "aside").rename(hub.state_dir / "vault.key")
        restart(SECRET)
        assert app.invoke("f").json() == {"S": "kept"}
        assert hub.admin.ok("GET", "/health")["components"]["secrets"] == "ok"
