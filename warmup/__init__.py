"""Decides which guests to keep warm and where, as pure functions. Start at plan.py."""
