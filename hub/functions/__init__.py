"""Runs apps' functions in sandboxes, for HTTP requests and triggers."""
