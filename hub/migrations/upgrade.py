"""Creates the hub's database from the declared tables, or migrates one that exists."""

import os
from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from traforetto.common.api.errors import StartupError
from traforetto.hub.tables import metadata, revision, secrets, write_check

_LOCK = int.from_bytes(b"traforet")


def upgrade(connection: sa.Connection) -> None:
    """Migrate whole or not at all, and one hub at a time. In SQLite the transaction itself is the lock."""
    if connection.dialect.name == "postgresql":
        connection.exec_driver_sql("SET LOCAL statement_timeout = '10min'")
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_LOCK)))
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    current = MigrationContext.configure(connection).get_current_revision()
    if current is None:
        _create(connection)
        command.stamp(config, "head")
    elif current in known:
        command.upgrade(config, "head")
    else:
        raise StartupError(
            f"the database is at revision {current}, from a newer hub, and this one knows up to "
            f"{max(known)}; upgrade Traforetto, or use another database"
        )


def _create(connection: sa.Connection) -> None:
    metadata.create_all(connection)
    connection.execute(secrets.insert().values(name="hub", value=os.urandom(32)))
    connection.execute(revision.insert().values(number=0))
    connection.execute(write_check.insert().values(checked_at=0))
