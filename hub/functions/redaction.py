"""Keeps an app's secrets, and its callers' credentials, out of what a run leaves behind."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from traforetto.common.redaction import without_secrets

_SENSITIVE = re.compile(r"(?i)auth|cookie|token|secret|passw|signature|key|session")
_LEAST_CREDENTIAL_CHARS = 6
_MOST_CREDENTIALS = 100


def credentials_in(request: dict[str, Any]) -> Iterator[str]:
    for name, value in (*request["headers"].items(), *request["query"].items()):
        if _SENSITIVE.search(name):
            parts = (
                [one.partition("=")[2] for one in value.split(";")] if name == "cookie" else value.split()[1:]
            )
            yield from (part for part in (value, *parts) if len(part) >= _LEAST_CREDENTIAL_CHARS)


def redacted(text: str, secrets: Iterable[str], requests: Iterable[dict[str, Any]]) -> str:
    if not text:
        return text
    credentials = [one for request in requests for one in credentials_in(request)][:_MOST_CREDENTIALS]
    return without_secrets(text, [*credentials, *secrets], "***")
