"""The path patterns of apps' routes: what one matches, which of two wins, and which two conflict."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import unquote

_NAME = re.compile(r":[A-Za-z_][A-Za-z0-9_]{0,63}")


@dataclass(frozen=True)
class PathPattern:
    literals: tuple[str | None, ...]  # None stands for a `:name`
    names: tuple[tuple[int, str], ...]
    is_prefix: bool

    @classmethod
    def of(cls, path: str) -> "PathPattern":
        parts = _split(path)
        if is_prefix := parts[-1:] == ["*"]:
            parts.pop()
        names = tuple((index, part[1:]) for index, part in enumerate(parts) if part.startswith(":"))
        return cls(tuple(None if part.startswith(":") else unquote(part) for part in parts), names, is_prefix)

    @property
    def rank(self) -> tuple[bool, int, int]:
        """The sort key. Of the patterns that match, the lowest wins."""
        return self.is_prefix, -len(self.literals), len(self.names)

    def match(self, parts: Sequence[str]) -> dict[str, str] | None:
        size = len(self.literals)
        if len(parts) < size or (len(parts) > size and not self.is_prefix):
            return None
        for wanted, part in zip(self.literals, parts, strict=False):
            if not (part if wanted is None else part == wanted):
                return None
        params = {name: parts[index] for index, name in self.names}
        return params | {"*": "/".join(parts[size:])} if self.is_prefix else params

    def conflicts(self, other: "PathPattern") -> bool:
        """Whether some path matches both, and neither is the narrower."""
        if self.rank[:2] != other.rank[:2]:
            return False
        differing = [pair for pair in zip(self.literals, other.literals, strict=True) if pair[0] != pair[1]]
        return all(None in pair for pair in differing) and len({pair.index(None) for pair in differing}) != 1


def parts_of(raw_path: bytes) -> list[str]:
    """Split a path and decode its parts. An encoded slash stays inside its part."""
    return [unquote(part) for part in _split(raw_path.decode(errors="replace"))]


def checked_path(path: str) -> str:
    parts = _split(path)
    if not path.startswith("/") or "" in parts or not path.isprintable() or set(path) & set("?#{}"):
        raise ValueError("must be like /hello, /hello/:name or /files/*, with no query")
    if any("*" in part for part in (parts[:-1] if parts[-1:] == ["*"] else parts)):
        raise ValueError("can have * only as its last part, as in /files/*")
    names = [part for part in parts if part.startswith(":")]
    if not all(map(_NAME.fullmatch, names)) or len(set(names)) < len(names):
        raise ValueError("must give each :name once, in letters, digits and _")
    return "/" + "/".join(parts)


def _split(path: str) -> list[str]:
    return path.removesuffix("/").split("/")[1:]
