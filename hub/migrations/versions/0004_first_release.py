"""The schema of the first release with a hub. A new database starts at the newest, so there is nothing to run."""

revision = "0004"
down_revision = None
