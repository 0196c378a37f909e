"""From a request to the sandbox that its caller may use."""

import structlog
from starlette.requests import HTTPConnection

from traforetto.common.auth import SUBPROTOCOL, TOKEN_SUBPROTOCOL_PREFIX, Authenticator
from traforetto.common.errors import ApiError
from traforetto.common.ids import worker_id_in
from traforetto.common.tokens import Caller
from traforetto.worker.lifecycle import Lifecycle
from traforetto.worker.records import SandboxRecord
from traforetto.worker.sandboxes import Sandboxes

SANDBOX = "/sandboxes/{sandbox_id}"


class Access:
    def __init__(self, auth: Authenticator, sandboxes: Sandboxes) -> None:
        self.auth = auth
        self._sandboxes = sandboxes

    def lifecycle(self, connection: HTTPConnection, caller: Caller | None = None) -> Lifecycle:
        """For working in a sandbox, which a token for that one sandbox may do too."""
        caller = caller or self.auth.caller(connection)
        return self._sandboxes.get(_sandbox_id(connection), caller)

    def record(self, connection: HTTPConnection, caller: Caller | None = None) -> SandboxRecord:
        caller = caller or self.auth.caller(connection)
        return self._sandboxes.record_of(_sandbox_id(connection), caller)

    def owner(self, connection: HTTPConnection) -> Caller:
        """For what would let a sandbox's own token outgrow itself."""
        caller = self.auth.caller(connection)
        if caller.only_sandbox is not None:
            raise ApiError(
                403, "forbidden", "a sandbox's own token cannot delete, renew, fork or make tokens"
            )
        return caller


def accepted_subprotocol(connection: HTTPConnection) -> str | None:
    """A browser drops the socket unless one of the subprotocols that it offered comes back."""
    offered: list[str] = connection.scope.get("subprotocols", [])
    if SUBPROTOCOL in offered:
        return SUBPROTOCOL
    return next((name for name in offered if name.startswith(TOKEN_SUBPROTOCOL_PREFIX)), None)


def _sandbox_id(connection: HTTPConnection) -> str:
    sandbox_id: str = connection.path_params["sandbox_id"]
    worker_id_in(sandbox_id)
    structlog.contextvars.bind_contextvars(sandbox_id=sandbox_id)
    return sandbox_id
