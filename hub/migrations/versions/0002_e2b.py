"""The E2B gateway's tables."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "e2b_sandboxes",
        sa.Column("sandbox_id", sa.Text, primary_key=True),
        sa.Column("client_id", sa.Text, nullable=False, index=True),
        sa.Column("due_at", sa.Double, nullable=False, index=True),
        sa.Column("facts", sa.Text, nullable=False),
    )
    op.create_table(
        "e2b_notes",
        sa.Column("sandbox_id", sa.Text, primary_key=True),
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("facts", sa.Text, nullable=False),
    )
    op.create_table(
        "e2b_builds",
        sa.Column("build_id", sa.Text, primary_key=True),
        sa.Column("client_id", sa.Text, nullable=False, index=True),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("facts", sa.Text, nullable=False),
    )
    op.create_table(
        "e2b_build_logs",
        sa.Column(
            "build_id", sa.Text, sa.ForeignKey("e2b_builds.build_id", ondelete="CASCADE"), primary_key=True
        ),
        sa.Column("number", sa.Integer, primary_key=True),
        sa.Column("facts", sa.Text, nullable=False),
    )
    op.create_table(
        "e2b_tags",
        sa.Column("client_id", sa.Text, primary_key=True),
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("tag", sa.Text, primary_key=True),
        sa.Column(
            "build_id", sa.Text, sa.ForeignKey("e2b_builds.build_id", ondelete="CASCADE"), nullable=False
        ),
        sa.Column("created_at", sa.Double, nullable=False),
    )
    op.create_table(
        "e2b_uploads",
        sa.Column("upload_id", sa.Text, primary_key=True),
        sa.Column("client_id", sa.Text, nullable=False, index=True),
        sa.Column("hash", sa.Text),
        sa.Column("parts", sa.Integer, nullable=False),
        sa.Column("used_at", sa.Double, nullable=False),
    )
    op.create_table(
        "e2b_upload_parts",
        sa.Column(
            "upload_id", sa.Text, sa.ForeignKey("e2b_uploads.upload_id", ondelete="CASCADE"), primary_key=True
        ),
        sa.Column("number", sa.Integer, primary_key=True),
        sa.Column("data", sa.LargeBinary, nullable=False),
    )
