"""Docker's wildcard patterns, as an image build needs them for the sources of a COPY and for `.dockerignore`."""

import posixpath
import re
from collections.abc import Awaitable, Callable, Iterable
from fnmatch import translate
from typing import NamedTuple

_WILD = re.compile(r"[*?\[]")
_Matcher = Callable[[str], object]


def _matcher(part: str) -> _Matcher:
    """Compile the pattern for one name. Go writes a class's negation with ^, and escapes with a backslash."""
    literal = re.sub(
        r"\\(.)", lambda found: f"[{found[1]}]" if found[1] in "*?[" else found[1], part.replace("[^", "[!")
    )
    return re.compile(translate(literal)).match


def parts_of(path: str) -> list[str]:
    return [part for part in posixpath.normpath(f"/{path}").split("/") if part]


def is_pattern(text: str) -> bool:
    return _WILD.search(text) is not None


async def matching(pattern: str, names_in: Callable[[str], Awaitable[Iterable[str]]]) -> list[str]:
    """The absolute paths that a pattern stands for. One with no wildcard in its last part may not exist."""
    paths = ["/"]
    for part in parts_of(pattern):
        if is_pattern(part):
            matches = _matcher(part)
            paths = [
                posixpath.join(path, name)
                for path in paths
                for name in sorted(await names_in(path))
                if matches(name)
            ]
        else:
            paths = [posixpath.join(path, part) for path in paths]
    return paths


class _Rule(NamedTuple):
    ignores: bool
    parts: list[_Matcher | None]  # None is `**`

    def match(self, path: list[str]) -> tuple[bool, bool]:
        """Whether it matches the path or a folder above it, and whether it could match something below."""
        positions = self._past_double_stars({0})
        for name in path:
            after = set()
            for position in positions:
                part = self.parts[position] if position < len(self.parts) else None
                if part is None or part(name):
                    after.add(position if part is None else position + 1)
            positions = self._past_double_stars(after)
        return len(self.parts) in positions, bool(positions)

    def _past_double_stars(self, positions: set[int]) -> set[int]:
        for position, part in enumerate(self.parts):
            if part is None and position in positions:
                positions.add(position + 1)
        return positions


class DockerIgnore:
    """The rules of a `.dockerignore`. Call it with a path's parts; the last rule that matches decides."""

    def __init__(self, text: str) -> None:
        self._rules = []
        for line in text.split("\n"):
            pattern = line.strip().removeprefix("!").strip()
            if not line.startswith("#") and (parts := parts_of(pattern)):
                self._rules.append(_Rule(not line.strip().startswith("!"), _compiled(parts)))

    def __call__(self, path: list[str]) -> bool:
        return next((rule.ignores for rule in reversed(self._rules) if rule.match(path)[0]), False)

    def may_include_below(self, folder: list[str]) -> bool:
        return any(not rule.ignores and rule.match(folder)[1] for rule in self._rules)


def _compiled(parts: list[str]) -> list[_Matcher | None]:
    spelt = [piece for part in parts for piece in (("**", part[1:]) if re.match(r"\*\*.", part) else (part,))]
    if spelt[-1] == "**":
        spelt[-1] = "*"  # all that is in the folder, and not the folder
    return [None if part == "**" else _matcher(part) for part in spelt]
