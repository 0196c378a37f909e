"""Accounts, their sessions and what each may do."""
