"""Apps, functions and accounts."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.bulk_insert(op.create_table("revision", _column("number", sa.BigInteger)), [{"number": 0}])
    op.add_column("api_keys", sa.Column("account_id", sa.Text, index=True))
    op.add_column("api_keys", sa.Column("app_id", sa.Text))
    _apps()
    _functions()
    _accounts()


def _apps() -> None:
    counts = [_column(name, sa.BigInteger) for name in ("revision", "kv_keys", "kv_bytes")]
    op.create_table(
        "apps", _key("app_id"), _column("slug", unique=True), _column("created_at", sa.Double), *counts
    )
    op.create_table(
        "hosts", _key("host_id"), _link("apps.app_id"), _column("host"), _column("shape", unique=True)
    )
    op.create_table("hub_hosts", _key("host"))
    op.create_table(
        "app_secrets",
        _link("apps.app_id", key=True),
        _key("name"),
        _column("sealed", sa.LargeBinary),
        _column("updated_at", sa.Double),
    )
    op.create_table(
        "kv",
        _link("apps.app_id", key=True),
        _key("collection"),
        _key("key", sa.LargeBinary),
        _column("value", sa.LargeBinary),
        sa.Column("expires_at", sa.Double, index=True),
    )


def _functions() -> None:
    op.create_table(
        "functions",
        _key("function_id"),
        _link("apps.app_id"),
        _column("name"),
        _column("version", sa.Integer),
        sa.UniqueConstraint("app_id", "name"),
    )
    op.create_table(
        "function_versions",
        _link("functions.function_id", key=True),
        _key("version", sa.Integer),
        _column("facts"),
        _column("source", sa.LargeBinary),
    )
    op.create_table(
        "routes",
        _key("route_id"),
        _link("functions.function_id"),
        _column("method"),
        _column("path", sa.LargeBinary),
    )
    op.create_table(
        "triggers",
        _key("trigger_id"),
        _link("functions.function_id"),
        *(sa.Column(name, sa.Text) for name in ("collection", "cron", "timezone")),
        sa.Column("next_at", sa.Double, index=True),
    )
    op.create_table(
        "outbox",
        _key("event_id"),
        _link("triggers.trigger_id"),
        _column("app_id", index=True),
        _column("event"),
        _column("depth", sa.Integer),
        _column("failures", sa.Integer),
        _column("due_at", sa.Double, index=True),
    )
    op.create_table(
        "runs",
        _key("function_id"),
        _key("run_id"),
        _column("started_at", sa.Double, index=True),
        _column("facts"),
    )


def _accounts() -> None:
    op.create_table(
        "accounts",
        _key("account_id"),
        _column("username", unique=True),
        _column("password_hash"),
        _column("role"),
        _column("active", sa.Boolean),
        _column("created_at", sa.Double),
    )
    op.create_table(
        "members", _link("accounts.account_id", key=True), _link("apps.app_id", key=True), _column("role")
    )
    op.create_table(
        "sessions",
        _key("digest", sa.LargeBinary),
        _link("accounts.account_id"),
        _column("expires_at", sa.Double),
    )
    op.create_table(
        "guesses",
        _key("username"),
        _key("address"),
        _column("tries", sa.Integer),
        _column("expires_at", sa.Double, index=True),
    )


def _column(name: str, kind: Any = sa.Text, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, **options)


def _key(name: str, kind: Any = sa.Text) -> sa.Column[Any]:
    return sa.Column(name, kind, primary_key=True)


def _link(owner: str, *, key: bool = False) -> sa.Column[Any]:
    link = sa.ForeignKey(owner, ondelete="CASCADE")
    return sa.Column(owner.partition(".")[2], sa.Text, link, primary_key=key, nullable=False, index=not key)
