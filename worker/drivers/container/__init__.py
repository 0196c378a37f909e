"""Guests in Linux namespaces on a copy-on-write root."""
