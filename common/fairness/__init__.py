"""Sharing one service between clients: budgets, pacing and rate limits."""
