"""The tables of accounts, their roles in apps, their sessions, and wrong guesses at their passwords."""

import sqlalchemy as sa

from traforetto.hub.apps.tables import apps
from traforetto.hub.tables import metadata

accounts = sa.Table(
    "accounts",
    metadata,
    sa.Column("account_id", sa.Text, primary_key=True),
    sa.Column("username", sa.Text, nullable=False, unique=True),
    sa.Column("password_hash", sa.Text, nullable=False),
    sa.Column("role", sa.Text, nullable=False),
    sa.Column("active", sa.Boolean, nullable=False),
    sa.Column("created_at", sa.Double, nullable=False),
)

members = sa.Table(
    "members",
    metadata,
    sa.Column("account_id", sa.ForeignKey(accounts.c.account_id, ondelete="CASCADE"), primary_key=True),
    sa.Column("app_id", sa.ForeignKey(apps.c.app_id, ondelete="CASCADE"), primary_key=True),
    sa.Column("role", sa.Text, nullable=False),
)

sessions = sa.Table(
    "sessions",
    metadata,
    sa.Column("digest", sa.LargeBinary, primary_key=True),
    sa.Column(
        "account_id", sa.ForeignKey(accounts.c.account_id, ondelete="CASCADE"), nullable=False, index=True
    ),
    sa.Column("expires_at", sa.Double, nullable=False),
)

guesses = sa.Table(
    "guesses",
    metadata,
    sa.Column("username", sa.Text, primary_key=True),
    sa.Column("address", sa.Text, primary_key=True),
    sa.Column("tries", sa.Integer, nullable=False),
    sa.Column("expires_at", sa.Double, nullable=False, index=True),
)
