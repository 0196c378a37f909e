"""A program that works on a guest's upper layers: `copy SOURCE TARGET`, `size FOLDER`, or `flush FOLDER`.

`size` prints the KiB and the number of files. It is a process of its own so that, in a user namespace, a worker
that is not root can read what a guest has made unreadable.
"""

import os
import stat
import subprocess
import sys
from contextlib import suppress
from itertools import islice

from traforetto.worker.drivers.container.attributes import is_own
from traforetto.worker.host.as_owner import become_owner
from traforetto.worker.host.copying import FOLDER, READING, Copier, new_folder
from traforetto.worker.host.priority import NICENESS

_MAX_FLUSHED = 500  # past this many, one by one is slower than the whole file system


def _copy(copier: Copier, source: int, target: int, path: str) -> None:
    for name in os.listdir(source):
        facts = os.stat(name, dir_fd=source, follow_symlinks=False)
        if not stat.S_ISDIR(facts.st_mode):
            copier.file(name, facts, source, target, path)
            continue
        old, new = os.open(name, FOLDER, dir_fd=source), new_folder(name, target, path)
        _copy(copier, old, new, f"{path}{name}/")
        copier.attributes(old, new, facts)
        os.close(old)
        os.close(new)


def _is_copied(attribute: str) -> bool:
    return is_own(attribute) or attribute.startswith(("user.overlay.", "trusted.overlay."))


def _flush(top: str) -> None:
    """Only its own files where they are few, so that it does not wait for what other guests have written."""
    paths = [top]
    with suppress(OSError):
        for folder in paths:
            if len(paths) > _MAX_FLUSHED:
                break
            if os.path.isdir(folder):
                with os.scandir(folder) as entries:
                    wanted = (
                        e
                        for e in entries
                        if e.is_file(follow_symlinks=False) or e.is_dir(follow_symlinks=False)
                    )
                    paths += [entry.path for entry in islice(wanted, _MAX_FLUSHED)]
        else:
            for path in paths:
                os.fsync(descriptor := os.open(path, READING))
                os.close(descriptor)
            return
    os.execvp("sync", ["sync", "-f", top])


def main(action: str, *paths: str) -> None:
    if os.geteuid() != 0:
        become_owner()
    if action == "size":
        os.nice(NICENESS)
        walks = [
            subprocess.Popen(["du", "-sx", unit, *paths], stdout=subprocess.PIPE)
            for unit in ("-k", "--inodes")
        ]
        return print(*(int(walk.communicate()[0].partition(b"\t")[0] or 0) for walk in walks))
    if action == "flush":
        return _flush(*paths)
    os.umask(0)
    source, target = (os.open(path, FOLDER) for path in paths)
    return _copy(Copier(target, _is_copied), source, target, "")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except OSError as failure:
        sys.exit(failure.strerror or str(failure))
