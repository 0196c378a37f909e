"""The error that services raise and clients receive, with the fleet's error codes and their HTTP statuses."""

from typing import Any, Literal, get_args

from traforetto.common.api import limits

# fmt: off
_BadRequest = Literal[
    "invalid_request", "invalid_sandbox_id", "unsatisfiable", "unsupported", "image_unavailable", "clone_failed",
    "command_not_found", "command_not_started", "invalid_user", "invalid_workdir", "is_a_directory",
    "not_a_directory", "not_a_regular_file", "file_error", "body_not_resent", "client_left",
]
_Unauthorized = Literal[
    "missing_token", "invalid_token", "token_expired", "token_replayed", "invalid_handoff", "invalid_grant",
    "auth_mode_mismatch",
]
_Forbidden = Literal["forbidden", "permission_denied", "not_placed", "foreign_host", "foreign_origin"]
_NotFound = Literal[
    "sandbox_not_found", "unknown_worker", "exec_not_found", "file_not_found", "session_not_found",
    "preview_not_found", "route_not_found", "image_not_found", "volume_not_found", "shell_not_found",
    "context_not_found", "peer_not_found",
]
_WrongMethod = Literal["method_not_allowed"]
_Timeout = Literal["body_timeout"]
_Conflict = Literal[
    "invalid_state", "idempotency_conflict", "session_conflict", "stdin_closed", "directory_not_empty",
    "not_prepared", "volume_conflict",
    "duplicate_hostname", "volume_exists", "volume_in_use", "file_exists", "shell_ended",
]
_Gone = Literal["output_expired"]
_TooLarge = Literal["body_too_large", "command_too_large", "directory_too_large"]
_TooMany = Literal[
    "rate_limited", "quota_exceeded", "replay_cache_full", "too_many_requests", "too_many_execs",
    "too_many_streams", "too_many_sessions", "too_many_sandboxes", "too_many_previews", "too_many_images",
    "too_many_volumes", "too_many_peers",
]
_HeadTooLarge = Literal["headers_too_large"]
_Internal = Literal["internal_error"]
_GuestFailed = Literal[
    "driver_failed", "warmup_failed", "port_unreachable", "bad_port_answer", "redirect_refused", "registry_failed",
]
_Unavailable = Literal[
    "no_capacity", "worker_unavailable", "guest_unreachable", "controller_unreachable", "version_mismatch",
]
_GuestTimeout = Literal["driver_timeout", "port_timeout"]
_DiskFull = Literal["disk_full"]

Code = (
    _BadRequest | _Unauthorized | _Forbidden | _NotFound | _WrongMethod | _Timeout | _Conflict | _Gone | _TooLarge
    | _TooMany | _HeadTooLarge | _Internal | _GuestFailed | _Unavailable | _GuestTimeout | _DiskFull
)
STATUSES: dict[str, int] = {
    code: status
    for status, codes in {
        400: _BadRequest, 401: _Unauthorized, 403: _Forbidden, 404: _NotFound, 405: _WrongMethod, 408: _Timeout,
        409: _Conflict, 410: _Gone, 413: _TooLarge, 429: _TooMany, 431: _HeadTooLarge, 500: _Internal,
        502: _GuestFailed, 503: _Unavailable, 504: _GuestTimeout, 507: _DiskFull,
    }.items()
    for code in get_args(codes)
}
# fmt: on


class ApiError(Exception):
    """An error with a stable code, and a message that names the fix."""

    def __init__(self, code: Code, message: str, *, retry_after: int | None = None, **details: Any) -> None:
        super().__init__(message)
        self.code = code
        self.message = message
        self.retry_after = retry_after
        self.details = details

    @property
    def status(self) -> int:
        return STATUSES[self.code]

    def envelope(self, request_id: str) -> dict[str, Any]:
        error = {"code": self.code, "message": self.message, "request_id": request_id}
        return {"error": error | self.details}


class RelayedError(ApiError):
    """Another service's error, passed on with its own status and code."""

    def __init__(self, status: int, code: Any, message: str, retry_after: int | None) -> None:
        super().__init__(code, message, retry_after=retry_after)
        self._status = status

    @property
    def status(self) -> int:
        return self._status


class StartupError(Exception):
    """A reason why a command cannot start, worded for the person who typed it."""


def invalid_request(message: str) -> ApiError:
    return ApiError("invalid_request", message)


def head_too_large() -> ApiError:
    message = f"the URL and headers are over {limits.REQUEST_HEAD_BYTES:,} bytes; send less in them"
    return ApiError("headers_too_large", message)


def no_capacity(message: str) -> ApiError:
    return ApiError("no_capacity", message, retry_after=1)


def volume_not_found(name: str) -> ApiError:
    return ApiError("volume_not_found", f"you have no volume called {name[:200]!r}; POST /volumes makes one")


def volume_exists(name: str) -> ApiError:
    return ApiError("volume_exists", f"you already have a volume called {name!r}")


def volume_in_use(name: str, sandbox_ids: list[str]) -> ApiError:
    message = (
        f"the volume {name!r} is mounted in {len(sandbox_ids)} of your sandboxes, such as {sandbox_ids[0]}"
    )
    return ApiError("volume_in_use", f"{message}; delete those first", sandboxes=sandbox_ids)


def idempotency_conflict() -> ApiError:
    return ApiError("idempotency_conflict", "this Idempotency-Key was used with another body; use a new key")
