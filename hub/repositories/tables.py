"""The table of the Git repositories that the hub follows."""

import sqlalchemy as sa

from traforetto.hub.tables import metadata

repositories = sa.Table(
    "repositories",
    metadata,
    sa.Column("repository_id", sa.Text, primary_key=True),  # new each time that a name is registered
    sa.Column("name", sa.Text, nullable=False, unique=True),
    sa.Column("owner", sa.Text, nullable=False, unique=True),  # the mark of its sandboxes
    sa.Column("url", sa.Text, nullable=False),  # without credentials
    sa.Column("branch", sa.Text, nullable=False),
    sa.Column("client_id", sa.Text, nullable=False),
    sa.Column("interval_seconds", sa.Double, nullable=False),
    sa.Column("secret_names", sa.Text, nullable=False),  # with spaces between
    sa.Column("sealed", sa.LargeBinary, nullable=False),  # the whole URL and the secrets, as JSON
    sa.Column("sealed_webhook_secret", sa.LargeBinary, nullable=False),
    sa.Column("created_at", sa.Double, nullable=False),
    sa.Column("wakes", sa.BigInteger, nullable=False),
    sa.Column("holder", sa.Text),  # the hub that follows it
    sa.Column("held_until", sa.Double, nullable=False),
    sa.Column("status", sa.Text),
    sa.Column("checked_at", sa.Double),
)
