"""Sandboxes, which are guests leased to clients: their records, their states, and how they begin and end."""
