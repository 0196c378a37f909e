"""The list of the hub's own operations, from which its routes and its OpenAPI document are made."""

from functools import partial

from traforetto.common.api.operation import Operation
from traforetto.common.api.operations import TOPICS as FLEET_TOPICS
from traforetto.common.auth.callers import Scope
from traforetto.hub import models
from traforetto.hub.accounts import models as accounts
from traforetto.hub.accounts.permissions import HubScope
from traforetto.hub.apps import models as apps
from traforetto.hub.repositories import models as repositories

REPOSITORIES = "/api/repositories"
_REPOSITORY = REPOSITORIES + "/{repository}"
_APP = "/api/apps/{app}"
_FUNCTION = _APP + "/functions/{name}"
_MEMBERS = _APP + "/members"
_READ, _WRITE, _MANAGE = HubScope.APP_READ, HubScope.APP_WRITE, HubScope.APP_MANAGE
_OWN = HubScope.OWN_ACCOUNT
_Operation = partial(Operation, errors=(404, 409, 503))

# fmt: off
TOPICS: dict[str, list[Operation]] = {
    "Keys": [
        Operation("create_key", Scope.OPERATE, "POST", "/api/keys", "Make an API key", 201, models.NewKey,
                  body=models.KeyRequest, errors=(503,)),
        Operation("list_keys", Scope.OPERATE, "GET", "/api/keys", "List API keys, oldest first", 200, models.KeyList,
                  models.KeyQuery, errors=(503,)),
        Operation("revoke_key", Scope.OPERATE, "DELETE", "/api/keys/{key_id}", "Revoke an API key", 204,
                  errors=(404, 503), description="At once on this hub, and within seconds on the others."),
        Operation("trade_key", HubScope.TRADE, "POST", "/api/tokens", "Trade an API key for a short-lived token",
                  201, models.KeyToken, errors=(503,),
                  description="Send the key in place of a token, as `Authorization: Bearer e2b_...`."),
    ],
    "Apps": [
        _Operation("create_app", HubScope.APPS_CREATE, "POST", "/api/apps", "Make an app", 201, apps.App,
                   body=apps.AppRequest),
        _Operation("list_apps", HubScope.SIGNED_IN, "GET", "/api/apps", "List the caller's apps", 200, apps.AppList),
        _Operation("get_app", _READ, "GET", _APP, "Show an app", 200, apps.App),
        _Operation("delete_app", _MANAGE, "DELETE", _APP, "Delete an app, and all that it owns", 204),
        _Operation("claim_host", _MANAGE, "POST", _APP + "/hosts", "Claim a host", 201, apps.Host,
                   body=apps.HostRequest),
        _Operation("list_hosts", _READ, "GET", _APP + "/hosts", "List claimed hosts", 200, apps.HostList),
        _Operation("release_host", _MANAGE, "DELETE", _APP + "/hosts/{host_id}", "Give up a host", 204),
        _Operation("add_route", _WRITE, "POST", _APP + "/routes", "Add a route", 201, apps.Route,
                   body=apps.RouteRequest),
        _Operation("list_routes", _READ, "GET", _APP + "/routes", "List routes", 200, apps.RouteList),
        _Operation("delete_route", _MANAGE, "DELETE", _APP + "/routes/{route_id}", "Delete a route", 204),
        _Operation("set_secret", _WRITE, "PUT", _APP + "/secrets/{name}", "Set a secret", 200, apps.Secret,
                   body=apps.SecretRequest),
        _Operation("list_secrets", _READ, "GET", _APP + "/secrets", "List the names of secrets", 200,
                   apps.SecretList),
        _Operation("delete_secret", _MANAGE, "DELETE", _APP + "/secrets/{name}", "Delete a secret", 204),
        _Operation("add_trigger", _WRITE, "POST", _APP + "/triggers", "Add a trigger", 201, apps.Trigger,
                   body=apps.TriggerRequest),
        _Operation("list_triggers", _READ, "GET", _APP + "/triggers", "List triggers", 200, apps.TriggerList),
        _Operation("delete_trigger", _MANAGE, "DELETE", _APP + "/triggers/{trigger_id}",
                   "Delete a trigger, and its waiting events", 204),
    ],
    "Functions": [
        _Operation("list_functions", _READ, "GET", _APP + "/functions", "List functions", 200, apps.FunctionList),
        _Operation("save_function", _WRITE, "PUT", _FUNCTION, "Save a new version", 200, apps.Function,
                   body=apps.FunctionRequest, description="Its syntax is first checked, in a sandbox."),
        _Operation("get_function", _READ, "GET", _FUNCTION, "Show a function, with its source", 200, apps.Function,
                   apps.FunctionQuery),
        _Operation("delete_function", _MANAGE, "DELETE", _FUNCTION,
                   "Delete a function, with its versions, routes, triggers and runs", 204),
        _Operation("list_versions", _READ, "GET", _FUNCTION + "/versions", "List versions", 200, apps.VersionList),
        _Operation("roll_back", _WRITE, "POST", _FUNCTION + "/rollback", "Save an earlier version as the newest", 200,
                   apps.Function, body=apps.RollbackRequest),
        _Operation("invoke_function", HubScope.APP_INVOKE, "POST", _FUNCTION + "/invoke", "Run it with no route",
                   "default", "*/*", body="*/*", errors=(404, 413, 503, 504),
                   description="The body and the query are the function's request, and the answer is its own. "
                   "`X-Run-Id` names the run."),
        _Operation("list_runs", _READ, "GET", _FUNCTION + "/runs", "List runs", 200, apps.RunPage, apps.RunQuery),
    ],
    "Accounts": [
        _Operation("sign_in", Scope.PUBLIC, "POST", "/api/sessions", "Sign in", 201, accounts.Me, body=accounts.Login,
                   errors=(400, 401, 503), description="The session is a cookie."),
        _Operation("sign_out", _OWN, "DELETE", "/api/sessions/current", "Sign out", 204),
        _Operation("get_me", HubScope.SIGNED_IN, "GET", "/api/me", "Show who is calling", 200, accounts.Me),
        _Operation("change_password", _OWN, "PUT", "/api/me/password",
                   "Change your password, and end your other sessions", 204, body=accounts.PasswordChange),
        _Operation("create_own_key", _OWN, "POST", "/api/me/keys", "Make an API key for your account", 201,
                   models.NewKey, body=accounts.OwnKeyRequest),
        _Operation("list_own_keys", _OWN, "GET", "/api/me/keys", "List your API keys", 200, models.KeyList),
        _Operation("revoke_own_key", _OWN, "DELETE", "/api/me/keys/{key_id}", "Revoke one of them", 204),
        _Operation("create_account", HubScope.ACCOUNTS, "POST", "/api/accounts", "Make an account", 201,
                   accounts.Account, body=accounts.AccountRequest),
        _Operation("list_accounts", HubScope.ACCOUNTS, "GET", "/api/accounts", "List accounts", 200,
                   accounts.AccountList),
        _Operation("change_account", HubScope.ACCOUNTS, "PATCH", "/api/accounts/{username}", "Change an account", 200,
                   accounts.Account, body=accounts.AccountChange),
        _Operation("delete_account", HubScope.ACCOUNTS, "DELETE", "/api/accounts/{username}", "Delete an account", 204),
        _Operation("list_members", _READ, "GET", _MEMBERS, "List an app's members", 200, accounts.MemberList),
        _Operation("set_member", _MANAGE, "PUT", _MEMBERS + "/{username}",
                   "Give an account a role in an app", 200, accounts.Member, body=accounts.MemberRequest),
        _Operation("remove_member", _MANAGE, "DELETE", _MEMBERS + "/{username}", "Take that role away", 204),
    ],
    "Repositories": [
        Operation("create_repository", Scope.OPERATE, "POST", REPOSITORIES, "Follow a branch of a Git repository", 201,
                  repositories.NewRepository, body=repositories.RepositoryRequest, errors=(409, 503)),
        Operation("list_repositories", Scope.OPERATE, "GET", REPOSITORIES, "List repositories with their status", 200,
                  repositories.RepositoryList, errors=(503,)),
        Operation("get_repository", Scope.OPERATE, "GET", _REPOSITORY, "Show a repository with its status", 200,
                  repositories.Repository, errors=(404, 503)),
        Operation("delete_repository", Scope.OPERATE, "DELETE", _REPOSITORY, "Stop following a repository", 204,
                  errors=(404, 503), description="Its sandboxes stay until their leases end."),
        Operation("sync_repository", Scope.OPERATE, "POST", _REPOSITORY + "/sync", "Look at a repository's branch now",
                  204, errors=(404, 503)),
        Operation("hear_push", Scope.PUBLIC, "POST", _REPOSITORY + "/webhook", "Tell of a push", 204,
                  body="application/octet-stream", errors=(401, 503),
                  description="`X-Hub-Signature-256` is `sha256=` and the body's HMAC in hex. Its content is ignored."),
    ],
    "Service": [each for topic in FLEET_TOPICS.values() for each in topic
                if each.name in ("get_health", "get_metrics", "get_openapi")],
}
# fmt: on
OPERATIONS = [operation for topic in TOPICS.values() for operation in topic]
