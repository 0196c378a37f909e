"""System packages that some tests need."""

import os
import shutil
from pathlib import Path

import pytest

REQUIRED = "TRAFORETTO_TEST_REQUIRE_TOOLS"


def missing(reason):
    """Skip, or fail where every tool is meant to be there."""
    (pytest.fail if os.environ.get(REQUIRED) else pytest.skip)(reason)


def need(program, package):
    """The program's path."""
    found = shutil.which(program, path=os.environ.get("PATH", "") + ":/usr/sbin:/sbin")
    return found or missing(f"needs {program}: install the package {package}")


def in_guest(program, package):
    """The image `host` has only what is under /usr."""
    found = shutil.which(program, path="/usr/local/bin:/usr/bin")
    if not (found and Path(found).resolve().is_relative_to("/usr")):
        missing(f"needs /usr/bin/{program}: install the package {package}")


def need_root(why):
    if os.geteuid() != 0:
        missing(f"needs root, {why}")


def cache_folder(name):
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "traforetto" / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def cached_tool(path):
    found = cache_folder("tools") / path
    return found if found.exists() else missing(f"needs {path}, which .ci/run installs")


def files_under(folder):
    """Folders too. Unlike `rglob`, it passes over one that is removed meanwhile."""
    return [Path(parent, name) for parent, folders, files in os.walk(folder) for name in folders + files]
