"""Sandboxes, which are guests leased to clients: their states, their events, and how they begin and end."""
