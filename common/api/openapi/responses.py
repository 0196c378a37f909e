"""The parts of the OpenAPI document that operations share: the redirect and the error responses."""

from typing import Any

from traforetto.common.api.operation import Operation
from traforetto.common.auth.callers import Scope

_NAMES = {
    400: "BadRequest", 401: "Unauthorized", 403: "Forbidden", 404: "NotFound", 408: "Timeout", 409: "Conflict",
    410: "Gone", 413: "TooLarge", 429: "TooMany", 431: "HeadersTooLarge", 502: "GuestFailed", 503: "Unavailable",
    504: "GuestTimeout", 507: "DiskFull",
}  # fmt: skip
_REDIRECT = {
    "description": "From the controller: send the same request to the sandbox's worker. `Location` carries the "
    "`Authorization` header in a sealed form, so a client may drop that header.",
    "headers": {"Location": {"required": True, "schema": {"type": "string"}}},
}
_RETRY_AFTER = {
    "Retry-After": {"description": "Seconds, if trying again can help.", "schema": {"type": "integer"}}
}


def shared_responses(envelope: dict[str, Any], statuses: dict[str, int]) -> dict[str, Any]:
    responses: dict[str, Any] = {"Redirect": _REDIRECT}
    for status, name in _NAMES.items():
        codes = ", ".join(f"`{code}`" for code in statuses if statuses[code] == status)
        responses[name] = {"description": codes, "content": envelope}
        if status in (429, 503):
            responses[name]["headers"] = _RETRY_AFTER
    return responses


def shared_responses_of(operation: Operation) -> dict[str, Any]:
    statuses = {403, 429, 431, *operation.errors}
    if operation.scope is not Scope.PUBLIC:
        statuses |= {400, 401}
    if operation.names_sandbox:
        statuses |= {307, 404, 503}
    if operation.body is not None:
        statuses |= {408} if isinstance(operation.body, str) else {408, 413}
    names = {status: "Redirect" if status == 307 else _NAMES[status] for status in sorted(statuses)}
    return {str(status): {"$ref": f"#/components/responses/{name}"} for status, name in names.items()}
