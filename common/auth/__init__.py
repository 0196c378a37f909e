"""Authentication: who is calling, and which scopes the caller has."""
