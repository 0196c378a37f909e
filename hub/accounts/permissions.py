"""Who may do what. `granted` decides every permission, and the gate holds each operation to it."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

from traforetto.common.auth.callers import CLIENT_SCOPES, Scope

Role = Literal["owner", "admin", "member"]
AppRole = Literal["app_admin", "editor", "viewer"]


class HubScope(StrEnum):
    """The scopes of the hub's own routes."""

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
_VIEWER = frozenset({HubScope.APP_READ})
_EDITOR = _VIEWER | {HubScope.APP_INVOKE, HubScope.APP_WRITE}
_APP_ADMIN = _EDITOR | {HubScope.APP_MANAGE}
_IN_APP = {"app_admin": _APP_ADMIN, "editor": _EDITOR, "viewer": _VIEWER, None: frozenset[str]()}
_ADMIN = _APP_ADMIN | {HubScope.APPS_CREATE, HubScope.ACCOUNTS, Scope.OPERATE}
_EVERYWHERE = {"owner": _ADMIN | {HubScope.OWNERS}, "admin": _ADMIN, "member": frozenset[str]()}
# No key manages accounts or makes keys, so one that has leaked cannot outlive its revocation.
KEY_SCOPES = _APP_ADMIN | {HubScope.APPS_CREATE} | CLIENT_SCOPES


@dataclass(frozen=True)
class Principal:
    """An authenticated caller, and how it signed in."""

    name: str
    role: Role
    by: Literal["session", "key", "token", "development"]
    account_id: str | None = None
    key_scopes: frozenset[str] = KEY_SCOPES
    only_app: str | None = None


def granted(who: Principal, app_id: str | None = None, app_role: AppRole | None = None) -> frozenset[str]:
    """The scopes of `who` in an app in which it has `app_role`, or outside any app."""
    scopes = _EVERYWHERE[who.role] | _IN_APP[app_role]
    if who.only_app is not None:
        scopes &= _APP_ADMIN if app_id == who.only_app else set()
    # A bound key acts in the fleet as its app, whose sandboxes hold the app's secrets.
    if who.only_app is None or HubScope.APP_WRITE in scopes:
        scopes |= CLIENT_SCOPES
    if who.by == "key":
        scopes &= who.key_scopes
    return scopes | {HubScope.SIGNED_IN} | ({HubScope.OWN_ACCOUNT} if who.by == "session" else set())
