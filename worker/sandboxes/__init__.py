"""Leases and their states."""
