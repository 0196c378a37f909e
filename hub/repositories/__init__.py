"""Repositories that the hub follows, each with a reconciler of its own."""
