"""The tables of API keys and of the hub's own state. A change to any table needs a file in migrations/versions/."""

import sqlalchemy as sa

metadata = sa.MetaData()

secrets = sa.Table(
    "secrets",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("value", sa.LargeBinary, nullable=False),
)

api_keys = sa.Table(
    "api_keys",
    metadata,
    sa.Column("key_id", sa.Text, primary_key=True),
    sa.Column("digest", sa.LargeBinary, nullable=False),
    sa.Column("client_id", sa.Text, nullable=False, index=True),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("scopes", sa.Text),  # with spaces between. Null is all of a client's, later ones too.
    sa.Column("created_at", sa.Double, nullable=False),
    sa.Column("expires_at", sa.Double),
    sa.Column("account_id", sa.Text, index=True),
    sa.Column("app_id", sa.Text),  # the one app that an account's key is bound to
)

revision = sa.Table("revision", metadata, sa.Column("number", sa.BigInteger, nullable=False))

write_check = sa.Table("write_check", metadata, sa.Column("checked_at", sa.Double, nullable=False))


def count_rows(connection: sa.Connection, condition: sa.ColumnElement[bool]) -> int:
    return connection.execute(sa.select(sa.func.count()).where(condition)).scalar_one()


def lock_changes(connection: sa.Connection) -> None:
    """Keep all other hubs from changing apps or accounts until this transaction ends, and raise the revision."""
    connection.execute(revision.update().values(number=revision.c.number + 1))
