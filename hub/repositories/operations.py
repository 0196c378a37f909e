"""The hub's operations on the Git repositories that it follows."""

from traforetto.common.api.operation import Operation
from traforetto.common.auth.callers import Scope
from traforetto.hub.repositories import models

PATH = "/api/repositories"
_ONE = PATH + "/{repository}"

# fmt: off
OPERATIONS = [
    Operation("create_repository", Scope.OPERATE, "POST", PATH, "Follow a branch of a Git repository", 201,
              models.NewRepository, body=models.RepositoryRequest, errors=(409, 503)),
    Operation("list_repositories", Scope.OPERATE, "GET", PATH, "List repositories with their status", 200,
              models.RepositoryList, errors=(503,)),
    Operation("get_repository", Scope.OPERATE, "GET", _ONE, "Show a repository with its status", 200,
              models.Repository, errors=(404, 503)),
    Operation("delete_repository", Scope.OPERATE, "DELETE", _ONE, "Stop following a repository", 204,
              errors=(404, 503), description="Its sandboxes stay until their leases end."),
    Operation("sync_repository", Scope.OPERATE, "POST", _ONE + "/sync", "Look at a repository's branch now", 204,
              errors=(404, 503)),
    Operation("hear_push", Scope.PUBLIC, "POST", _ONE + "/webhook", "Tell of a push", 204,
              body="application/octet-stream", errors=(401, 503),
              description="`X-Hub-Signature-256` is `sha256=` and the body's HMAC in hex. Its content is ignored."),
]
# fmt: on
