"""Builds the OpenAPI 3.1 document at `/openapi.json`, from the list of operations and their models' schemas."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from http import HTTPStatus
from importlib.metadata import version
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from traforetto.common.api import models
from traforetto.common.api.errors import STATUSES
from traforetto.common.api.ids import SANDBOX_ID_PATTERN
from traforetto.common.api.operation import ANY_METHOD, Content, Operation
from traforetto.common.api.operations import TOPICS
from traforetto.common.api.response_schemas import ErrorEnvelope
from traforetto.common.auth.authenticator import SUBPROTOCOL, TOKEN_SUBPROTOCOL_PREFIX
from traforetto.common.auth.callers import Scope

Json = dict[str, Any]

_SCHEMAS = "#/components/schemas/{model}"
_INTRODUCTION = (
    "Send every request to the controller and follow its `307`, or send those that name a sandbox straight to "
    "the sandbox's `url`. A worker also answers `/health` and `/metrics` for itself. "
    "In development mode no route asks for a token."
)
_WEBSOCKET_NOTE = (
    f"A WebSocket. A browser, which follows no redirect here, connects to the sandbox's `url` and offers the "
    f"subprotocols `{SUBPROTOCOL}` and `{TOKEN_SUBPROTOCOL_PREFIX}<token>`."
)
_SECURITY_SCHEMES = {
    "bearer": {
        "type": "http",
        "scheme": "bearer",
        "bearerFormat": "JWT",
        "description": "HS256, as `traforetto token` makes it. Good for one request, unless it is `reusable`.",
    },
    "header": {
        "type": "apiKey",
        "in": "header",
        "name": "X-Traforetto-Token",
        "description": "The same token, in a header that clients keep across a redirect.",
    },
}
_IN_PATH = {"in": "path", "required": True, "schema": {"type": "string"}}
_PATH_PARAMETERS: dict[str, Json] = {
    "sandbox_id": {"schema": {"type": "string", "pattern": f"^{SANDBOX_ID_PATTERN}$"}},
    "image": {"description": "`NAME` or `NAME@DIGEST`, with or without `saved:`."},
    "port": {"schema": {"type": "integer", "minimum": 1, "maximum": 65535}},
    "path": {"description": "The rest of the path, slashes included."},
    "worker_id": {"description": "A worker's id or hostname."},
}
_IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "A repeat with the same key and body gives the first one's result.",
    "schema": {"type": "string", "minLength": 1, "maxLength": 255},
}
_ERROR_NAMES = {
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


class _WithoutFieldTitles(GenerateJsonSchema):
    """Leaves out the titles of fields, since client generators make a type of each."""

    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def _by_method(operations: list[Operation]) -> Iterator[Operation]:
    for operation in operations:
        if operation.method == ANY_METHOD:
            for method in ("GET", "POST", "PUT", "PATCH", "DELETE"):
                yield replace(operation, name=f"{method.lower()}_port", method=method)
        else:
            yield operation


DOCUMENTED = [operation for operations in TOPICS.values() for operation in _by_method(operations)]


def build_document(
    topics: dict[str, list[Operation]] = TOPICS,
    introduction: str = _INTRODUCTION,
    statuses: dict[str, int] = STATUSES,
) -> Json:
    paths: dict[str, Json] = {}
    for topic, operations in topics.items():
        for operation in _by_method(operations):
            paths.setdefault(operation.path, {})[operation.method.lower()] = _describe(operation, topic)
    return {
        "openapi": "3.1.0",
        "info": {"title": "Traforetto", "version": version("traforetto"), "description": introduction},
        "tags": [{"name": topic} for topic in topics],
        "security": [{name: []} for name in _SECURITY_SCHEMES],
        "paths": paths,
        "components": {
            "schemas": _schemas([each for operations in topics.values() for each in operations]),
            "responses": _shared_responses(_content(ErrorEnvelope), statuses),
            "securitySchemes": _SECURITY_SCHEMES,
        },
    }


def _schemas(operations: list[Operation]) -> Json:
    named = [part for each in operations for part in (each.body, each.response, *(each.messages or ()))]
    used = dict.fromkeys(
        part for part in (*named, ErrorEnvelope) if isinstance(part, type) and part is not models.RequestModel
    )
    _, found = models_json_schema(
        [(model, "validation") for model in used], ref_template=_SCHEMAS, schema_generator=_WithoutFieldTitles
    )
    return dict(found["$defs"])


def _describe(operation: Operation, topic: str) -> Json:
    notes = [
        _WEBSOCKET_NOTE if operation.is_websocket else "",
        operation.description,
        "Needs an admin token." if operation.scope is Scope.OPERATE else "",
    ]
    described: Json = {
        "operationId": operation.name,
        "tags": [topic],
        "summary": operation.summary,
        "description": " ".join(filter(None, notes)),
        "parameters": _parameters(operation),
        "responses": _own_responses(operation) | _shared_responses_of(operation),
    }
    described = {key: value for key, value in described.items() if value}
    if operation.body not in (None, models.RequestModel):
        fields = operation.body.model_fields.values() if isinstance(operation.body, type) else ()
        required = any(field.is_required() for field in fields)
        described["requestBody"] = {"required": required, "content": _content(operation.body)}
    if operation.scope is Scope.PUBLIC:
        described["security"] = []
    if operation.is_websocket:
        described["x-websocket"] = dict(
            zip(("client", "worker"), map(_content, operation.messages or ("*/*", "*/*")), strict=True)
        )
    return described


def _shared_responses(envelope: Json, statuses: dict[str, int]) -> Json:
    responses: Json = {"Redirect": _REDIRECT}
    for status, name in _ERROR_NAMES.items():
        codes = ", ".join(f"`{code}`" for code in statuses if statuses[code] == status)
        responses[name] = {"description": codes, "content": envelope}
        if status in (429, 503):
            responses[name]["headers"] = _RETRY_AFTER
    return responses


def _shared_responses_of(operation: Operation) -> Json:
    statuses = {403, 429, 431, *operation.errors}
    if operation.scope is not Scope.PUBLIC:
        statuses |= {400, 401}
    if operation.names_sandbox:
        statuses |= {307, 404, 503}
    if operation.body is not None:
        statuses |= {408} if isinstance(operation.body, str) else {408, 413}
    names = {status: "Redirect" if status == 307 else _ERROR_NAMES[status] for status in sorted(statuses)}
    return {str(status): {"$ref": f"#/components/responses/{name}"} for status, name in names.items()}


def _own_responses(operation: Operation) -> Json:
    status = operation.status
    response: Json = {
        "description": "The guest's answer" if status == "default" else HTTPStatus(status).phrase
    }
    if operation.response is not None:
        response["content"] = _content(operation.response)
    responses = {str(status): response}
    if operation.response is models.Health:
        responses["503"] = response | {"description": "A critical component is down"}
    return responses


def _parameters(operation: Operation) -> list[Json]:
    parameters = [
        {"name": name, **_IN_PATH, **_PATH_PARAMETERS.get(name, {})}
        for name in re.findall(r"{(\w+)}", operation.path)
    ]
    if operation.query is not None:
        parameters += _query_parameters(operation.query)
    return [*parameters, _IDEMPOTENCY_KEY] if operation.idempotent else parameters


def _query_parameters(model: type[BaseModel]) -> list[Json]:
    whole = model.model_json_schema(schema_generator=_WithoutFieldTitles)
    parameters = []
    for name, schema in whole["properties"].items():
        # A query has no null: an optional parameter is left out.
        if schema.get("default", "") is None:
            del schema["default"]
            (kept,) = (choice for choice in schema.pop("anyOf") if choice != {"type": "null"})
            schema |= kept
        parameter = {"name": name, "in": "query", "required": name in whole.get("required", ())}
        if "description" in schema:
            parameter["description"] = schema.pop("description")
        if schema.get("type") == "object":
            parameter |= {"style": "deepObject", "explode": True}
        parameters.append(parameter | {"schema": schema})
    return parameters


def _content(content: Content) -> Json:
    if isinstance(content, type):
        return {"application/json": {"schema": {"$ref": _SCHEMAS.format(model=content.__name__)}}}
    if content == "application/octet-stream":
        return {content: {"schema": {"type": "string", "format": "binary"}}}
    return {str(content): {}}


@cache
def encoded_document() -> bytes:
    return json.dumps(build_document(), indent=1).encode()
