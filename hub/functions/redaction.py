"""Keeps an app's secrets, and its callers' credentials, out of the stored logs and errors of functions' runs."""

import re
from collections.abc import Iterable, Sequence
from typing import Any
from urllib.parse import parse_qsl

from traforetto.common.telemetry.redaction import without_secrets
from traforetto.hub.apps import limits

CUT_END = "\n[the rest was not kept]"  # the runners write both marks too, on a long error
_CUT_START = "[the start was not kept]\n"
_CUT_MARGIN = 64  # what a cut leaves of a secret may be too little to recognise, and is within this

# Names run words together, as `apikey` does. So any part of a name counts, once ordinary words are taken out.
_SENSITIVE = re.compile(r"auth|cookie|token|secret|passw|pwd|signature|^sig$|key|session|jwt|credential")
_ORDINARY = re.compile(
    r"author(?!i[sz])|key(word|board|note|frame|stone)|(mon|don|tur|hoc|joc|whis|hot|sort[-_]?)key"
    r"|tokeni[sz]|secretar|(max|min|num)[-_]?tokens"
)
_MIN_CREDENTIAL_CHARS = 6
_MAX_CREDENTIALS = 200


def redacted_text(text: str, secrets: Iterable[str], requests: Sequence[dict[str, Any]]) -> str:
    """A run's log or error as it is stored: without secrets, and no longer than the limit."""
    if not text:
        return text
    start, end = _CUT_START * text.startswith(_CUT_START), CUT_END * text.endswith(CUT_END)
    text = text.removeprefix(start).removesuffix(end)
    text = without_secrets(text, [*_credentials_in(requests), *secrets], "***")
    if start:
        text = text[_CUT_MARGIN:]
    if end:
        text = text[:-_CUT_MARGIN]
    if len(text) > limits.LOG_CHARS:
        text, end = text[: limits.LOG_CHARS], CUT_END
    return start + text + end


def _credentials_in(requests: Sequence[dict[str, Any]]) -> list[str]:
    """The credentials in requests. Whole values come first, so many cookies cannot push one past the limit."""
    values, parts = list[str](), list[str]()
    for request in requests:
        query = parse_qsl(request["raw_query"])
        for name, value in (*request["headers"].items(), *request["params"].items(), *query):
            if not _SENSITIVE.search(_ORDINARY.sub(" ", name.lower())):
                continue
            values.append(value)
            if name == "cookie":
                parts += [cookie.partition("=")[2] for cookie in value.split(";")]
            else:
                parts += value.split()[1:]
    return [one for one in (*values, *parts) if len(one) >= _MIN_CREDENTIAL_CHARS][:_MAX_CREDENTIALS]
