"""The hub's operations on apps and on their functions, routes, hosts, secrets and triggers."""

from functools import partial

from traforetto.common.api.operation import Operation
from traforetto.hub.apps import models
from traforetto.hub.scopes import HubScope

_Operation = partial(Operation, errors=(404, 409, 503))
_APP = "/api/apps/{app}"
_FUNCTION = _APP + "/functions/{name}"
_READ, _WRITE, _MANAGE = HubScope.APP_READ, HubScope.APP_WRITE, HubScope.APP_MANAGE

# fmt: off
TOPICS: dict[str, list[Operation]] = {
    "Apps": [
        _Operation("create_app", HubScope.APPS_CREATE, "POST", "/api/apps", "Make an app", 201, models.App,
                   body=models.AppRequest),
        _Operation("list_apps", HubScope.SIGNED_IN, "GET", "/api/apps", "List the caller's apps", 200, models.AppList),
        _Operation("get_app", _READ, "GET", _APP, "Show an app", 200, models.App),
        _Operation("delete_app", _MANAGE, "DELETE", _APP, "Delete an app, and all that it owns", 204),
        _Operation("claim_host", _MANAGE, "POST", _APP + "/hosts", "Claim a host", 201, models.Host,
                   body=models.HostRequest),
        _Operation("list_hosts", _READ, "GET", _APP + "/hosts", "List claimed hosts", 200, models.HostList),
        _Operation("release_host", _MANAGE, "DELETE", _APP + "/hosts/{host_id}", "Give up a host", 204),
        _Operation("add_route", _WRITE, "POST", _APP + "/routes", "Add a route", 201, models.Route,
                   body=models.RouteRequest),
        _Operation("list_routes", _READ, "GET", _APP + "/routes", "List routes", 200, models.RouteList),
        _Operation("delete_route", _MANAGE, "DELETE", _APP + "/routes/{route_id}", "Delete a route", 204),
        _Operation("set_secret", _WRITE, "PUT", _APP + "/secrets/{name}", "Set a secret", 200, models.Secret,
                   body=models.SecretRequest),
        _Operation("list_secrets", _READ, "GET", _APP + "/secrets", "List the names of secrets", 200,
                   models.SecretList),
        _Operation("delete_secret", _MANAGE, "DELETE", _APP + "/secrets/{name}", "Delete a secret", 204),
        _Operation("add_trigger", _WRITE, "POST", _APP + "/triggers", "Add a trigger", 201, models.Trigger,
                   body=models.TriggerRequest),
        _Operation("list_triggers", _READ, "GET", _APP + "/triggers", "List triggers", 200, models.TriggerList),
        _Operation("delete_trigger", _MANAGE, "DELETE", _APP + "/triggers/{trigger_id}",
                   "Delete a trigger, and its waiting events", 204),
    ],
    "Functions": [
        _Operation("list_functions", _READ, "GET", _APP + "/functions", "List functions", 200, models.FunctionList),
        _Operation("save_function", _WRITE, "PUT", _FUNCTION, "Save a new version", 200, models.Function,
                   body=models.FunctionRequest, description="Its syntax is first checked, in a sandbox."),
        _Operation("get_function", _READ, "GET", _FUNCTION, "Show a function, with its source", 200, models.Function,
                   models.FunctionQuery),
        _Operation("delete_function", _MANAGE, "DELETE", _FUNCTION,
                   "Delete a function, with its versions, routes, triggers and runs", 204),
        _Operation("list_versions", _READ, "GET", _FUNCTION + "/versions", "List versions", 200, models.VersionList),
        _Operation("roll_back", _WRITE, "POST", _FUNCTION + "/rollback", "Save an earlier version as the newest", 200,
                   models.Function, body=models.RollbackRequest),
        _Operation("invoke_function", HubScope.APP_INVOKE, "POST", _FUNCTION + "/invoke", "Run it with no route",
                   "default", "*/*", body="*/*", errors=(404, 413, 503, 504),
                   description="The body and the query are the function's request, and the answer is its own. "
                   "`X-Run-Id` names the run."),
        _Operation("list_runs", _READ, "GET", _FUNCTION + "/runs", "List runs", 200, models.RunPage, models.RunQuery),
    ],
}
# fmt: on
