"""The error codes that only the hub returns, and their HTTP statuses."""

from typing import Any, Literal, cast, get_args

from traforetto.common.api.errors import ApiError, Code

# fmt: off
_BadRequest = Literal["syntax_error"]
_Unauthorized = Literal["invalid_key", "invalid_signature", "invalid_login", "invalid_session"]
_NotFound = Literal[
    "key_not_found", "repository_not_found", "app_not_found", "function_not_found", "version_not_found",
    "account_not_found", "not_found",
]
_Conflict = Literal[
    "repository_exists", "app_exists", "account_exists", "route_conflict", "host_conflict", "last_owner",
]
_TooMany = Literal["too_many_keys"]
_Internal = Literal["function_failed"]
_Unavailable = Literal["database_unavailable"]
_Timeout = Literal["function_timeout"]

HubCode = _BadRequest | _Unauthorized | _NotFound | _Conflict | _TooMany | _Internal | _Unavailable | _Timeout
HUB_STATUSES = {
    code: status
    for status, codes in {
        400: _BadRequest, 401: _Unauthorized, 404: _NotFound, 409: _Conflict, 429: _TooMany, 500: _Internal,
        503: _Unavailable, 504: _Timeout,
    }.items()
    for code in get_args(codes)
}
# fmt: on


class HubError(ApiError):
    def __init__(self, code: HubCode, message: str, **details: Any) -> None:
        super().__init__(cast(Code, code), message, **details)

    @property
    def status(self) -> int:
        return HUB_STATUSES[self.code]
