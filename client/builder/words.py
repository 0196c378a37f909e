"""Expands quotes and variables, such as `${NAME:-default}`, in a Dockerfile's arguments."""

import re
from collections.abc import Mapping

_NAME = re.compile(r"[0-9]+|[^\W0-9]\w*")
_OPERATOR = re.compile(r":?[-+?]|##?|%%?|//?")


class _Reader:
    def __init__(self, text: str, variables: Mapping[str, str], escape: str) -> None:
        self._text = text
        self._variables = variables
        self._escape = escape
        self._at = 0

    def until(self, stops: str, *, quotes: bool = True) -> str:
        """Read up to one of `stops`. Without `quotes`, a quote is plain text and few characters can be escaped."""
        parts = []
        while (character := self._take()) and character not in stops:
            following = self._text[self._at : self._at + 1]
            if character == self._escape and following and (quotes or following in f"${stops}{self._escape}"):
                parts.append(self._take())
            elif character == "$":
                parts.append(self._variable())
            elif quotes and character == '"':
                parts.append(self.until('"', quotes=False))
            elif quotes and character == "'":
                if (end := self._text.find("'", self._at)) < 0:
                    raise ValueError("a ' is never closed")
                parts.append(self._text[self._at : end])
                self._at = end + 1
            else:
                parts.append(character)
        if stops and not character:
            raise ValueError(f"a {stops[-1]} is missing in {self._text[:200]!r}")
        return "".join(parts)

    def _take(self) -> str:
        self._at += 1
        return self._text[self._at - 1 : self._at]

    def _match(self, pattern: re.Pattern[str]) -> str:
        found = pattern.match(self._text, self._at)
        self._at = found.end() if found else self._at
        return found[0] if found else ""

    def _variable(self) -> str:
        if not self._text.startswith("{", self._at):
            return self._variables.get(name, "") if (name := self._match(_NAME)) else "$"
        self._take()
        name, operator = self._match(_NAME), self._match(_OPERATOR)
        if not name or (not operator and self._take() != "}"):
            raise ValueError(f"{self._text[:200]!r} has a ${{...}} of a form that a Dockerfile lacks")
        value = self._variables.get(name)
        if not operator:
            return value or ""
        word = self.until("/}" if operator[0] == "/" else "}")
        if operator[0] == "/":
            replacement = self.until("}") if self._text[self._at - 1] == "/" else ""
            return re.sub(_regex(word), lambda _: replacement, value or "", count=int(operator == "/"))
        if operator[0] in "#%":
            return _trimmed(value or "", operator, word)
        is_set = bool(value) if operator[0] == ":" else value is not None
        if operator[-1] == "?" and not is_set:
            raise ValueError(f"{name}: {word or 'must be set'}")
        if operator[-1] == "+":
            return word if is_set else ""
        return (value or "") if is_set else word


def expand(text: str, variables: Mapping[str, str], escape: str, *, heredoc: bool = False) -> str:
    """Remove quotes and replace variables. Raises ValueError for bad syntax."""
    try:
        return _Reader(text, variables, escape).until("", quotes=not heredoc)
    except RecursionError:
        raise ValueError("its variables are nested too deeply") from None


def _regex(pattern: str) -> str:
    return "(?s)" + "".join(
        {"*": ".*", "?": "."}.get(character, re.escape(character)) for character in pattern
    )


def _trimmed(value: str, operator: str, pattern: str) -> str:
    matches, lengths = re.compile(_regex(pattern)).fullmatch, range(len(value) + 1)
    for length in reversed(lengths) if len(operator) == 2 else lengths:
        if operator[0] == "#" and matches(value[:length]):
            return value[length:]
        if operator[0] == "%" and matches(value[len(value) - length :]):
            return value[: len(value) - length]
    return value
