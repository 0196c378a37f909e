"""The redirect and the errors, which operations share."""

from typing import Any

from traforetto.common.openapi.operation import Operation

# A status's name among the components, and the codes that come with it.
ERRORS = {
    400: (
        "BadRequest",
        "`invalid_request`, `invalid_sandbox_id`, `unsatisfiable`, or a code that names a cause",
    ),
    401: (
        "Unauthorized",
        "`missing_token`, `invalid_token`, `token_expired`, `token_replayed`, `invalid_handoff`",
    ),
    403: ("Forbidden", "`forbidden`, `permission_denied`, `not_placed`, `foreign_host`, `foreign_origin`"),
    404: (
        "NotFound",
        "`sandbox_not_found`, `unknown_worker`, `exec_not_found`, `file_not_found`, `session_not_found`, "
        "`route_not_found`",
    ),
    408: ("Timeout", "`body_timeout`"),
    409: ("Conflict", "`invalid_state`, `idempotency_conflict`, `stdin_closed`, `directory_not_empty`"),
    410: ("Gone", "`output_expired`"),
    413: ("TooLarge", "`body_too_large`, `command_too_large`, `directory_too_large`"),
    429: (
        "TooMany",
        "`rate_limited`, `quota_exceeded`, `replay_cache_full`, `too_many_execs`, `too_many_streams`, "
        "`too_many_sessions`",
    ),
    431: ("HeadersTooLarge", "`headers_too_large`"),
    502: (
        "GuestFailed",
        "`driver_failed`, `warmup_failed`, `port_unreachable`, `bad_port_answer`, `redirect_refused`",
    ),
    503: (
        "Unavailable",
        "`no_capacity`, `worker_unavailable`, `guest_unreachable`, `controller_unreachable`",
    ),
    504: ("GuestTimeout", "`driver_timeout`, `port_timeout`"),
    507: ("DiskFull", "`disk_full`"),
}
_REDIRECT = {
    "description": "From the controller: send the same request to the sandbox's worker. `Location` carries the "
    "`Authorization` header in a sealed form, so a client may drop that header.",
    "headers": {"Location": {"required": True, "schema": {"type": "string"}}},
}
_RETRY_AFTER = {
    "Retry-After": {"description": "Seconds, if trying again can help.", "schema": {"type": "integer"}}
}


def shared_responses(envelope: dict[str, Any]) -> dict[str, Any]:
    responses: dict[str, Any] = {"Redirect": _REDIRECT}
    for status, (name, codes) in ERRORS.items():
        responses[name] = {"description": codes, "content": envelope}
        if status in (429, 503):
            responses[name]["headers"] = _RETRY_AFTER
    return responses


def shared_responses_of(operation: Operation) -> dict[str, Any]:
    statuses = {403, 431, *operation.errors}
    if operation.access != "anyone":
        statuses |= {400, 401, 429}
    if operation.names_sandbox:
        statuses |= {307, 404, 503}
    if operation.body is not None:
        statuses |= {408} if isinstance(operation.body, str) else {408, 413}
    names = {status: "Redirect" if status == 307 else ERRORS[status][0] for status in sorted(statuses)}
    return {str(status): {"$ref": f"#/components/responses/{name}"} for status, name in names.items()}
