"""The gateway that serves E2B's API, so that programs written for E2B's SDKs run on the fleet.

It serves each request as a client of the fleet, with the scopes of the caller's API key. Ids and tokens are computed,
and the database has only what the fleet does not know: timeouts, metadata, long commands' arguments, and builds.
"""
