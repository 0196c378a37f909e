"""Errors with the statuses and words that E2B's SDKs expect, and the translation of the fleet's errors into them."""

from traforetto import Result, errors
from traforetto.common.http.edge import as_api_error

_RPC_CODES = {
    400: "invalid_argument",
    401: "unauthenticated",
    403: "permission_denied",
    404: "not_found",
    409: "already_exists",
    413: "invalid_argument",
    429: "resource_exhausted",
    501: "unimplemented",
    502: "unavailable",
    503: "unavailable",
    504: "deadline_exceeded",
    507: "resource_exhausted",
}


class E2bError(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.message = message

    def for_rpc(self) -> dict[str, str]:
        return {"code": _RPC_CODES.get(self.status, "internal"), "message": self.message}


def not_running(in_guest: bool, why: str = "it was killed, or it timed out") -> E2bError:
    """The error for a sandbox that is gone or paused. The SDKs look for these very words."""
    return E2bError(502 if in_guest else 404, f"The sandbox was not found: {why}")


def checked(result: Result, doing: str) -> Result:
    """Return the result of one of the gateway's own commands in a guest, or raise if it failed."""
    if result.exit_code == 0 and not result.truncated:
        return result
    last_line = result.stderr.strip().rpartition("\n")[2][-300:]
    cause = "it printed too much" if result.truncated else last_line or f"exit status {result.exit_code}"
    raise E2bError(500, f"the sandbox could not {doing}: {cause}")


def unsupported(what: str) -> E2bError:
    return E2bError(400, f"Traforetto does not support {what}")


def as_e2b_error(error: Exception, in_guest: bool) -> E2bError:
    """Translate any error. `in_guest` is for a request that E2B's own agent in the guest would have answered."""
    if isinstance(error, ExceptionGroup):
        return as_e2b_error(error.exceptions[0], in_guest)
    if isinstance(error, E2bError):
        return error
    if isinstance(error, errors.SandboxNotFoundError):
        if error.code == "unknown_worker":
            return not_running(in_guest, "its worker has left the fleet, and may yet come back with it")
        return not_running(in_guest)
    if isinstance(error, errors.ExecFailedError):
        return not_running(in_guest, str(error))
    if isinstance(error, errors.AuthenticationError):
        return E2bError(500, f"the fleet refuses the hub's token, so their JWT settings differ: {error}")
    if isinstance(error, errors.TraforettoError):
        if error.code == "invalid_user":
            return E2bError(401 if in_guest else 400, str(error))
        if error.code == "invalid_state" and in_guest:
            return not_running(in_guest, str(error))
        status = error.status or (400 if isinstance(error, errors.InvalidRequestError) else 503)
        return E2bError(status, str(error))
    known = as_api_error(error)
    return E2bError(known.status, known.message)
