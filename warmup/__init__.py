"""Warm-pool policy as pure functions."""
