"""A program that copies a guest's disk for a fork, or syncs a folder: `copy SOURCE TARGET`, `flush FOLDER`."""

import os
import stat
from contextlib import suppress
from itertools import islice

from traforetto.worker.drivers.container.programs.attributes import is_own
from traforetto.worker.drivers.container.programs.copying import (
    FOLDER,
    READING,
    Copier,
    new_folder,
    run_as_owner,
)
from traforetto.worker.host.descriptors import opened

_MAX_FLUSHED = 500  # past this many, one by one is slower than the whole file system


def _copy(copier: Copier, source: int, target: int, path: str) -> None:
    for name in os.listdir(source):
        status = os.stat(name, dir_fd=source, follow_symlinks=False)
        if not stat.S_ISDIR(status.st_mode):
            copier.file(name, status, source, target, path)
            continue
        old, new = os.open(name, FOLDER, dir_fd=source), new_folder(name, target, path)
        _copy(copier, old, new, f"{path}{name}/")
        copier.attributes(old, new, status)
        os.close(old)
        os.close(new)


def _is_copied(attribute: str) -> bool:
    return is_own(attribute) or attribute.startswith(("user.overlay.", "trusted.overlay."))


def _has_data(entry: os.DirEntry[str]) -> bool:
    return entry.is_file(follow_symlinks=False) or entry.is_dir(follow_symlinks=False)


def _flush(top: str) -> None:
    """Sync each file if there are few, so as not to wait for other guests' writes, and else the whole file system."""
    paths = [top]
    with suppress(OSError):
        for folder in paths:
            if len(paths) > _MAX_FLUSHED:
                break
            if os.path.isdir(folder):
                with os.scandir(folder) as entries:
                    paths += [entry.path for entry in islice(filter(_has_data, entries), _MAX_FLUSHED)]
        else:
            for path in paths:
                with opened(path, READING) as descriptor:
                    os.fsync(descriptor)
            return
    os.execvp("sync", ["sync", "-f", top])


def main(action: str, *paths: str) -> None:
    if action == "flush":
        return _flush(*paths)
    os.umask(0)
    source, target = (os.open(path, FOLDER) for path in paths)
    return _copy(Copier(target, _is_copied), source, target, "")


if __name__ == "__main__":
    run_as_owner(main)
