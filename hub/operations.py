"""The list of the hub's own operations, from which its routes and its OpenAPI document are made."""

from traforetto.common.api.operation import Operation
from traforetto.common.api.operations import TOPICS as FLEET_TOPICS
from traforetto.common.auth.callers import Scope
from traforetto.hub import models
from traforetto.hub.accounts.operations import OPERATIONS as ACCOUNT_OPERATIONS
from traforetto.hub.apps.operations import TOPICS as APP_TOPICS
from traforetto.hub.repositories.operations import OPERATIONS as REPOSITORY_OPERATIONS
from traforetto.hub.scopes import HubScope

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
    **APP_TOPICS,
    "Accounts": ACCOUNT_OPERATIONS,
    "Repositories": REPOSITORY_OPERATIONS,
    "Service": [each for topic in FLEET_TOPICS.values() for each in topic
                if each.name in ("get_health", "get_metrics", "get_openapi")],
}
# fmt: on
OPERATIONS = [operation for topic in TOPICS.values() for operation in topic]
