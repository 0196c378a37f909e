"""A program that turns what a guest has changed into a saved image's layer. Its argument is a `MergePlan`, as JSON.

A layer has only files, whiteouts and opaque folders, as an OCI one does. So a folder that the guest renamed, which
an overlay only points at, is copied.
"""

import json
import os
import resource
import stat
from contextlib import suppress
from typing import NamedTuple, TypedDict

from traforetto.worker.drivers.container.ids import Scheme
from traforetto.worker.drivers.container.programs import attributes
from traforetto.worker.drivers.container.programs.copying import (
    FOLDER,
    Copier,
    is_whiteout,
    new_folder,
    run_as_owner,
)
from traforetto.worker.host import syscalls


class MergePlan(TypedDict):
    disk: str
    merged: list[str]  # layers that the new one replaces, the topmost first
    below: list[str]  # those that it rests on, and last the image
    shares: list[str]
    scheme: Scheme
    target: str


class _Level(NamedTuple):
    """One layer's part of a folder."""

    folder: int
    copied: bool


class _Merge:
    def __init__(self, copier: Copier, scheme: Scheme, top: list[_Level]) -> None:
        self._copier = copier
        self._opaque = attributes.overlay_mark(scheme, "opaque")
        self._redirect = attributes.overlay_mark(scheme, "redirect") if scheme == "own" else None
        self._top = top

    def folder(self, levels: list[_Level], target: int, path: str, without: list[str]) -> None:
        seen = set(without)
        for source in (level.folder for level in levels if level.copied):
            for name in os.listdir(source):
                if name in seen:
                    continue
                seen.add(name)
                status = os.stat(name, dir_fd=source, follow_symlinks=False)
                if stat.S_ISDIR(status.st_mode):
                    self._subfolder(levels, name, status, new_folder(name, target, path), path)
                elif not is_whiteout(status) or _lies_below(levels, name):
                    self._copier.file(name, status, source, target, path)

    def _subfolder(
        self, levels: list[_Level], name: str, status: os.stat_result, new: int, path: str
    ) -> None:
        inner, opaque = self._descend(levels, name)
        origin = _attribute(inner[0], self._redirect) if self._redirect else b""
        if origin and not _attribute(inner[0], self._opaque):
            _close(inner[1:])
            inner[1:], opaque = self._origin(levels, os.fsdecode(origin)), True
        self.folder(inner, new, f"{path}{name}/", [])
        if opaque:
            os.setxattr(new, self._opaque, b"y")
        self._copier.attributes(inner[0].folder, new, status)
        _close([*inner, _Level(new, True)])

    def _descend(self, levels: list[_Level], name: str) -> tuple[list[_Level], bool]:
        """The parts of a folder, and whether one that is copied hides all the rest."""
        found: list[_Level] = []
        for level in levels:
            try:
                found.append(_Level(os.open(name, FOLDER, dir_fd=level.folder), level.copied))
            except FileNotFoundError:
                continue
            except (NotADirectoryError, PermissionError):
                if not found and level.copied:
                    raise
                return found, level.copied
            if _attribute(found[-1], self._opaque) == b"y":
                return found, level.copied
        return found, False

    def _origin(self, siblings: list[_Level], redirect: str) -> list[_Level]:
        """The lower layers' parts of a renamed folder. Its redirect names them from the top, or from beside it."""
        start = self._top if redirect.startswith("/") else siblings
        levels = [_Level(os.dup(level.folder), False) for level in start[1:]]
        for name in redirect.strip("/").split("/"):
            outer, levels = levels, self._descend(levels, name)[0]
            _close(outer)
        return [_Level(level.folder, True) for level in levels]


def _lies_below(levels: list[_Level], name: str) -> bool:
    """Whether a layer that is not copied has this name. A whiteout that hid nothing would show in listings."""
    for level in levels:
        with suppress(FileNotFoundError):
            if not level.copied:
                return not is_whiteout(os.stat(name, dir_fd=level.folder, follow_symlinks=False))
    return False


def _attribute(level: _Level, name: str) -> bytes:
    with suppress(OSError):
        return os.getxattr(level.folder, name)
    return b""


def _close(levels: list[_Level]) -> None:
    for level in levels:
        os.close(level.folder)


def _levels(plan: MergePlan, share: str | None) -> list[_Level]:
    levels = [_Level(os.open(f"{plan['disk']}/{share or 'root'}", FOLDER), True)]
    for layer in (*plan["merged"], *plan["below"]):
        with suppress(FileNotFoundError, NotADirectoryError):
            levels.append(_Level(os.open(f"{layer}/{share or '.'}", FOLDER), layer in plan["merged"]))
    if share is not None:
        # The guest never saw what the host has mounted inside it, so that must not be copied.
        host = syscalls.clone_mount(f"/{share}") if plan["scheme"] == "own" else os.open(f"/{share}", FOLDER)
        levels.append(_Level(os.open(".", FOLDER, dir_fd=host), False))
    return levels


def main(plan_json: str) -> None:
    plan: MergePlan = json.loads(plan_json)
    os.umask(0)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    os.mkdir(plan["target"], 0o700)
    copier = Copier(top := os.open(plan["target"], FOLDER), attributes.is_own)
    for share in (*plan["shares"], None):
        levels, target = _levels(plan, share), new_folder(share, top, "") if share else top
        merge = _Merge(copier, plan["scheme"], levels)
        merge.folder(levels, target, f"{share}/" if share else "", [] if share else plan["shares"])
        copier.attributes(levels[0].folder, target, os.fstat(levels[0].folder))


if __name__ == "__main__":
    run_as_owner(main)
