import asyncio

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from tests.harness.hub import Hub
from tests.harness.release import LATEST_RELEASE, release_env
from traforetto.common.api.errors import StartupError
from traforetto.hub.database import opened_database
from traforetto.hub.settings import HubSettings
from traforetto.hub.tables import metadata, secrets


async def test_the_migrations_give_exactly_the_declared_tables(cluster, store):
    def differences(connection):
        context = MigrationContext.configure(connection, opts={"compare_server_default": True})
        return compare_metadata(context, metadata)

    with Hub(cluster, env=release_env(LATEST_RELEASE), **store):
        pass
    async with opened_database(HubSettings(**store)) as database:
        assert await database.run(differences) == []


async def test_a_database_that_was_made_in_the_c_locale_works(postgres):
    async with opened_database(HubSettings(database_url=postgres.new_database("SQL_ASCII"))) as database:
        assert await database.run(lambda c: c.execute(sa.select(sa.literal("é"))).scalar()) == "é"


async def test_a_database_of_a_newer_hub_is_refused(store):
    async with opened_database(HubSettings(**store)) as database:
        await database.run(lambda c: c.execute(sa.text("UPDATE alembic_version SET version_num = '9999'")))
    with pytest.raises(StartupError, match="revision 9999, from a newer hub"):
        async with opened_database(HubSettings(**store)):
            pass


async def test_work_that_fails_leaves_nothing_and_other_work_stays(store):
    def insert(*names):
        return lambda c: [c.execute(secrets.insert().values(name=name, value=b"")) for name in names]

    async with opened_database(HubSettings(**store)) as database:
        works = [database.run(insert("lost", "hub")), database.run(insert("kept"))]
        failure, _ = await asyncio.gather(*works, return_exceptions=True)
        assert isinstance(failure, sa.exc.IntegrityError) and database.reachable
        assert await database.run(lambda c: set(c.scalars(sa.select(secrets.c.name)))) == {"hub", "kept"}
