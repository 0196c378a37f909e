"""The hub: an optional client of the fleet that keeps accounts and API keys, hosts functions and serves E2B's API."""
