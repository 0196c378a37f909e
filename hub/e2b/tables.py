"""The E2B gateway's tables. Each column `facts` is JSON, whose shape may only gain fields that have defaults."""

import sqlalchemy as sa

from traforetto.hub.tables import metadata

sandboxes = sa.Table(
    "e2b_sandboxes",
    metadata,
    sa.Column("sandbox_id", sa.Text, primary_key=True),
    sa.Column("client_id", sa.Text, nullable=False, index=True),
    sa.Column("due_at", sa.Double, nullable=False, index=True),  # when a hub next has to look at it
    sa.Column("facts", sa.Text, nullable=False),
)

# Notes on a sandbox's commands and watchers.
notes = sa.Table(
    "e2b_notes",
    metadata,
    sa.Column("sandbox_id", sa.Text, primary_key=True),
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("facts", sa.Text, nullable=False),
)

builds = sa.Table(
    "e2b_builds",
    metadata,
    sa.Column("build_id", sa.Text, primary_key=True),
    sa.Column("client_id", sa.Text, nullable=False, index=True),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("facts", sa.Text, nullable=False),
)

build_logs = sa.Table(
    "e2b_build_logs",
    metadata,
    sa.Column(
        "build_id", sa.Text, sa.ForeignKey("e2b_builds.build_id", ondelete="CASCADE"), primary_key=True
    ),
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("facts", sa.Text, nullable=False),
)

tags = sa.Table(
    "e2b_tags",
    metadata,
    sa.Column("client_id", sa.Text, primary_key=True),
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("tag", sa.Text, primary_key=True),
    sa.Column("build_id", sa.Text, sa.ForeignKey("e2b_builds.build_id", ondelete="CASCADE"), nullable=False),
    sa.Column("created_at", sa.Double, nullable=False),
)

# The archives that builds copy from, in parts, so that any hub can read them.
uploads = sa.Table(
    "e2b_uploads",
    metadata,
    sa.Column("upload_id", sa.Text, primary_key=True),
    sa.Column("client_id", sa.Text, nullable=False, index=True),
    sa.Column("hash", sa.Text),  # null until it is whole
    sa.Column("parts", sa.Integer, nullable=False),
    sa.Column("used_at", sa.Double, nullable=False),
)

upload_parts = sa.Table(
    "e2b_upload_parts",
    metadata,
    sa.Column(
        "upload_id", sa.Text, sa.ForeignKey("e2b_uploads.upload_id", ondelete="CASCADE"), primary_key=True
    ),
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("data", sa.LargeBinary, nullable=False),
)
