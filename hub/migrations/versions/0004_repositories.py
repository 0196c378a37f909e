"""Repositories that the hub follows."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    required: dict[str, type[sa.types.TypeEngine[Any]]] = {
        **dict.fromkeys(("url", "branch", "client_id", "secret_names"), sa.Text),
        **dict.fromkeys(("sealed", "sealed_webhook_secret"), sa.LargeBinary),
        **dict.fromkeys(("interval_seconds", "created_at", "held_until"), sa.Double),
        "wakes": sa.BigInteger,
    }
    op.create_table(
        "repositories",
        sa.Column("repository_id", sa.Text, primary_key=True),
        *(sa.Column(name, sa.Text, nullable=False, unique=True) for name in ("name", "owner")),
        *(sa.Column(name, kind, nullable=False) for name, kind in required.items()),
        sa.Column("holder", sa.Text),
        sa.Column("status", sa.Text),
        sa.Column("checked_at", sa.Double),
    )
