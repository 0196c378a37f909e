"""The hub's operations on accounts, sessions and apps' members."""

from functools import partial

from traforetto.common.api.operation import Operation
from traforetto.common.auth.callers import Scope
from traforetto.hub.accounts import models
from traforetto.hub.models import KeyList, NewKey
from traforetto.hub.scopes import HubScope

_Operation = partial(Operation, errors=(404, 409, 503))
_MEMBERS = "/api/apps/{app}/members"

# fmt: off
OPERATIONS = [
    _Operation("sign_in", Scope.PUBLIC, "POST", "/api/sessions", "Sign in", 201, models.Me, body=models.Login,
               errors=(400, 401, 503), description="The session is a cookie."),
    _Operation("sign_out", HubScope.OWN_ACCOUNT, "DELETE", "/api/sessions/current", "Sign out", 204),
    _Operation("get_me", HubScope.SIGNED_IN, "GET", "/api/me", "Show who is calling", 200, models.Me),
    _Operation("change_password", HubScope.OWN_ACCOUNT, "PUT", "/api/me/password",
               "Change your password, and end your other sessions", 204, body=models.PasswordChange),
    _Operation("create_own_key", HubScope.OWN_ACCOUNT, "POST", "/api/me/keys", "Make an API key for your account", 201,
               NewKey, body=models.OwnKeyRequest),
    _Operation("list_own_keys", HubScope.OWN_ACCOUNT, "GET", "/api/me/keys", "List your API keys", 200, KeyList),
    _Operation("revoke_own_key", HubScope.OWN_ACCOUNT, "DELETE", "/api/me/keys/{key_id}", "Revoke one of them", 204),
    _Operation("create_account", HubScope.ACCOUNTS, "POST", "/api/accounts", "Make an account", 201, models.Account,
               body=models.AccountRequest),
    _Operation("list_accounts", HubScope.ACCOUNTS, "GET", "/api/accounts", "List accounts", 200, models.AccountList),
    _Operation("change_account", HubScope.ACCOUNTS, "PATCH", "/api/accounts/{username}", "Change an account", 200,
               models.Account, body=models.AccountChange),
    _Operation("delete_account", HubScope.ACCOUNTS, "DELETE", "/api/accounts/{username}", "Delete an account", 204),
    _Operation("list_members", HubScope.APP_READ, "GET", _MEMBERS, "List an app's members", 200, models.MemberList),
    _Operation("set_member", HubScope.APP_MANAGE, "PUT", _MEMBERS + "/{username}", "Give an account a role in an app",
               200, models.Member, body=models.MemberRequest),
    _Operation("remove_member", HubScope.APP_MANAGE, "DELETE", _MEMBERS + "/{username}", "Take that role away", 204),
]
# fmt: on
