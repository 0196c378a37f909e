"""Docker's patterns: in the sources of a COPY, and in `.dockerignore`."""

import posixpath
import re
from collections.abc import Awaitable, Callable, Iterable
from fnmatch import translate
from typing import NamedTuple

_WILD = re.compile(r"[*?\[]")
_Matcher = Callable[[str], object]


def _matcher(part: str) -> _Matcher:
    """For one name. Go writes a class's negation with ^, and escapes with a backslash."""
    literal = re.sub(
        r"\\(.)", lambda found: f"[{found[1]}]" if found[1] in "*?[" else found[1], part.replace("[^", "[!")
    )
    return re.compile(translate(literal)).match


def parts_of(path: str) -> list[str]:
    return [part for part in posixpath.normpath(f"/{path}").split("/") if part]


def is_pattern(text: str) -> bool:
    return _WILD.search(text) is not None


async def matching(pattern: str, names_in: Callable[[str], Awaitable[Iterable[str]]]) -> list[str]:
    """The paths from the top that it stands for. Those with no wildcard in their last part may not exist."""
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

    def reach(self, path: list[str]) -> tuple[bool, bool]:
        """Whether it matches the path or a folder above it, and whether it could match something below."""
        places = self._closed({0})
        for name in path:
            after = set()
            for place in places:
                part = self.parts[place] if place < len(self.parts) else None
                if part is None or part(name):
                    after.add(place if part is None else place + 1)
            places = self._closed(after)
        return len(self.parts) in places, bool(places)

    def _closed(self, places: set[int]) -> set[int]:
        for place, part in enumerate(self.parts):
            if part is None and place in places:
                places.add(place + 1)
        return places


class DockerIgnore:
    """The last rule that matches decides."""

    def __init__(self, text: str) -> None:
        self._rules = []
        for line in text.split("\n"):
            pattern = line.strip().removeprefix("!").strip()
            if not line.startswith("#") and (parts := parts_of(pattern)):
                self._rules.append(_Rule(not line.strip().startswith("!"), _compiled(parts)))

    def __call__(self, path: list[str]) -> bool:
        return next((rule.ignores for rule in reversed(self._rules) if rule.reach(path)[0]), False)

    def may_spare_some_in(self, folder: list[str]) -> bool:
        return any(not rule.ignores and rule.reach(folder)[1] for rule in self._rules)


def _compiled(parts: list[str]) -> list[_Matcher | None]:
    spelt = [piece for part in parts for piece in (("**", part[1:]) if re.match(r"\*\*.", part) else (part,))]
    if spelt[-1] == "**":
        spelt[-1] = "*"  # all that is in the folder, and not the folder
    return [None if part == "**" else _matcher(part) for part in spelt]
