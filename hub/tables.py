"""All the tables of the hub's database. A change to one needs a file in migrations/versions/."""

import sqlalchemy as sa

metadata = sa.MetaData()


def _part_of(owner: sa.Column[str], *, key: bool = False) -> sa.Column[str]:
    link = sa.ForeignKey(owner, ondelete="CASCADE")
    return sa.Column(owner.name, sa.Text, link, primary_key=key, nullable=False, index=not key)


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

# Apps. A user's text is stored as bytes or as ASCII JSON, since PostgreSQL's text takes no NUL.
apps = sa.Table(
    "apps",
    metadata,
    sa.Column("app_id", sa.Text, primary_key=True),
    sa.Column("slug", sa.Text, nullable=False, unique=True),
    sa.Column("created_at", sa.Double, nullable=False),
    sa.Column("revision", sa.BigInteger, nullable=False),
    sa.Column("kv_keys", sa.BigInteger, nullable=False),
    sa.Column("kv_bytes", sa.BigInteger, nullable=False),
)

hosts = sa.Table(
    "hosts",
    metadata,
    sa.Column("host_id", sa.Text, primary_key=True),
    _part_of(apps.c.app_id),
    sa.Column("host", sa.Text, nullable=False),
    sa.Column("shape", sa.Text, nullable=False, unique=True),
)

hub_hosts = sa.Table("hub_hosts", metadata, sa.Column("host", sa.Text, primary_key=True))

functions = sa.Table(
    "functions",
    metadata,
    sa.Column("function_id", sa.Text, primary_key=True),
    _part_of(apps.c.app_id),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("version", sa.Integer, nullable=False),
    sa.UniqueConstraint("app_id", "name"),
)

versions = sa.Table(
    "function_versions",
    metadata,
    _part_of(functions.c.function_id, key=True),
    sa.Column("version", sa.Integer, primary_key=True),
    sa.Column("facts", sa.Text, nullable=False),
    sa.Column("source", sa.LargeBinary, nullable=False),
)

routes = sa.Table(
    "routes",
    metadata,
    sa.Column("route_id", sa.Text, primary_key=True),
    _part_of(functions.c.function_id),
    sa.Column("method", sa.Text, nullable=False),
    sa.Column("path", sa.LargeBinary, nullable=False),
)

app_secrets = sa.Table(
    "app_secrets",
    metadata,
    _part_of(apps.c.app_id, key=True),
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("sealed", sa.LargeBinary, nullable=False),
    sa.Column("updated_at", sa.Double, nullable=False),
)

kv = sa.Table(
    "kv",
    metadata,
    _part_of(apps.c.app_id, key=True),
    sa.Column("collection", sa.Text, primary_key=True),
    sa.Column("key", sa.LargeBinary, primary_key=True),
    sa.Column("value", sa.LargeBinary, nullable=False),
    sa.Column("expires_at", sa.Double, index=True),
)

triggers = sa.Table(
    "triggers",
    metadata,
    sa.Column("trigger_id", sa.Text, primary_key=True),
    _part_of(functions.c.function_id),
    sa.Column("collection", sa.Text),
    sa.Column("cron", sa.Text),
    sa.Column("timezone", sa.Text),
    sa.Column("next_at", sa.Double, index=True),
    sa.Column("drops", sa.BigInteger, nullable=False, server_default="0"),
    sa.Column("last_drop_at", sa.Double),
    sa.Column("last_drop", sa.Text),
)

outbox = sa.Table(
    "outbox",
    metadata,
    sa.Column("event_id", sa.Text, primary_key=True),
    _part_of(triggers.c.trigger_id),
    sa.Column("app_id", sa.Text, nullable=False),
    sa.Column("event", sa.Text, nullable=False),
    sa.Column("depth", sa.Integer, nullable=False),
    sa.Column("failures", sa.Integer, nullable=False),
    sa.Column("due_at", sa.Double, nullable=False, index=True),
    sa.Column("size", sa.Integer, nullable=False, server_default="0"),  # of `event`, in bytes
    sa.Index("ix_outbox_app_id_size", "app_id", "size"),  # so that adding them up reads no event
)

# No foreign key: runs are written in batches, which one deleted function must not fail.
runs = sa.Table(
    "runs",
    metadata,
    sa.Column("function_id", sa.Text, primary_key=True),
    sa.Column("run_id", sa.Text, primary_key=True),
    sa.Column("started_at", sa.Double, nullable=False, index=True),
    sa.Column("facts", sa.Text, nullable=False),
)

# Accounts, their roles in apps, their sessions, and wrong guesses at their passwords.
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
    _part_of(accounts.c.account_id, key=True),
    _part_of(apps.c.app_id, key=True),
    sa.Column("role", sa.Text, nullable=False),
)

sessions = sa.Table(
    "sessions",
    metadata,
    sa.Column("digest", sa.LargeBinary, primary_key=True),
    _part_of(accounts.c.account_id),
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

# The Git repositories that the hub follows.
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

# The E2B gateway. Each column `facts` is JSON, whose shape may only gain fields that have defaults.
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
    _part_of(builds.c.build_id, key=True),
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
    _part_of(uploads.c.upload_id, key=True),
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("data", sa.LargeBinary, nullable=False),
)


def count_rows(connection: sa.Connection, condition: sa.ColumnElement[bool]) -> int:
    return connection.execute(sa.select(sa.func.count()).where(condition)).scalar_one()


def lock_changes(connection: sa.Connection) -> None:
    """Keep all other hubs from changing apps or accounts until this transaction ends, and raise the revision."""
    connection.execute(revision.update().values(number=revision.c.number + 1))
