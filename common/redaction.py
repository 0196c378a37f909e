"""Keeps known secrets out of text that is stored or shown."""

import json
from collections.abc import Iterable

_SHORTEST_SECRET = 4  # the gaps left by a shorter one would spell it


def without_secrets(text: str, secrets: Iterable[str], mark: str) -> str:
    """Also as Python and JSON would quote them. A program that changes them on purpose is not stopped."""
    hidden = (one for one in secrets if len(one) >= _SHORTEST_SECRET)
    spellings = {spelt for one in hidden for spelt in (one, repr(one)[1:-1], json.dumps(one)[1:-1])}
    for spelt in sorted(spellings, key=len, reverse=True):
        text = text.replace(spelt, mark)
    return text
