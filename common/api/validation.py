"""Turns pydantic's validation errors into messages for users. They never repeat the value, which may be a secret."""

import difflib

from pydantic import BaseModel, ValidationError

_UNION_TAGS = {"text", "list", "object", "[key]"}
_MAX_PROBLEMS = 5


def explain(error: ValidationError, model: type[BaseModel]) -> str:
    problems = []
    for found in error.errors(include_url=False, include_input=False)[:_MAX_PROBLEMS]:
        head, rest = found["loc"][:1], found["loc"][1:]
        location = ".".join(str(part)[:80] for part in (*head, *(p for p in rest if p not in _UNION_TAGS)))
        if found["type"] == "extra_forbidden":
            problem = "unknown field; " + (
                "remove it" if rest else suggest(location, list(model.model_fields))
            )
        elif found["type"] == "missing":
            problem = "is required"
        else:
            problem = found["msg"].removeprefix("Value error, ").removeprefix("Input ")
        problems.append(f"{location}: {problem}" if location else problem)
    return "; ".join(problems)


def suggest(unknown: str, known: list[str]) -> str:
    if close := difflib.get_close_matches(unknown.lower(), known, n=1, cutoff=0.5):
        return f"did you mean {close[0]}?"
    return f"the known ones are {', '.join(known)}" if known else "remove it"
