"""The scopes of the hub's own routes. `accounts/permissions.py` decides who has them."""

from enum import StrEnum


class HubScope(StrEnum):
    TRADE = "keys:trade"  # trading an API key for a token
    SIGNED_IN = "hub:use"
    OWN_ACCOUNT = "account:manage"
    APPS_CREATE = "apps:create"
    APP_READ = "app:read"
    APP_INVOKE = "app:invoke"
    APP_WRITE = "app:write"
    APP_MANAGE = "app:manage"
    ACCOUNTS = "accounts:manage"
    OWNERS = "owners:manage"


ACCOUNT_SCOPES = frozenset(HubScope) - {HubScope.TRADE}
