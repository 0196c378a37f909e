"""A program that unpacks an image's layers into one root: `BLOBS FOLDER ARCHITECTURE MAX_MIB SCHEME OWNER`.

An image is hostile. Its links are followed by hand, as if that root were the real one, and never by the kernel.
"""

import json
import os
import posixpath
import re
import resource
import shutil
import stat
import struct
import sys
import tarfile
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

from traforetto.worker.agent.relay.plan import RESOLV_CONF
from traforetto.worker.drivers.container.ids import Owners
from traforetto.worker.drivers.container.programs import attributes
from traforetto.worker.host.as_owner import become_owner

REFUSED = 3  # the exit code for a fault of the image
MAX_ENTRIES = 2_000_000
_MAX_LINK_HOPS = 40
_MAX_DEPTH = 200
_MEMORY_BYTES = 4 * 1024**3  # a tar header can claim any length
_PIECE_BYTES = 1024 * 1024
WHITEOUT = ".wh."
OPAQUE = ".wh..wh..opq"


class RootFileSystem:
    """A folder into which an image's tar layers are unpacked, within limits on bytes and entries."""

    keeps_top = False  # whether a layer may set the owner and mode of the root itself

    def __init__(self, path: str, owners: Owners, max_bytes: int, max_entries: int = MAX_ENTRIES) -> None:
        self._path = path
        self.owners = owners
        self._max_bytes, self._max_entries = max_bytes, max_entries
        self._bytes = self._entries = 0
        self._mkdir(path)

    def apply(self, layer: str) -> None:
        with tarfile.open(layer, "r:") as archive:
            members = []
            for member in archive:
                self._count(sum(length for _, length in _data_ranges(member)))
                if ".." in member.name.split("/"):
                    raise ValueError(f"the entry {member.name[:200]!r} leads out of the image")
                members.append((member, *posixpath.split(posixpath.normpath(f"/{member.name}"))))
            # A folder takes the place of an earlier link, so what it hides is never what that points to.
            for member, folder, name in members:
                if member.isdir() or name == OPAQUE:
                    self._unlink(folder if name == OPAQUE else posixpath.join(folder, name))
            # Whiteouts hide only what earlier layers made, wherever they stand in this one.
            for _, folder, name in members:
                if name.startswith(WHITEOUT):
                    self.hide(folder, name)
            for member, folder, name in members:
                if name and f"/{WHITEOUT}" not in f"{folder}/{name}":
                    self._add(archive, member, f"{self.make_folder(folder)}/{name}")
            # Last, as filling a folder changes its time, and would hand down its ACL.
            for member, folder, name in members:
                wanted = member.isdir() and (name or self.keeps_top)
                if wanted and os.path.isdir(located := self.locate(f"{folder}/{name}")):
                    self._finish(located, member)

    def locate(self, path: str, *, make: bool = False) -> str:
        """The host's path for a path of the image, with every link resolved inside the image."""
        found: list[str] = []
        ahead, hops = path.split("/")[::-1], 0
        while ahead:
            part = ahead.pop()
            if part == "..":
                del found[-1:]
            elif part not in ("", "."):
                here = "/".join((self._path, *found, part))
                if hops > _MAX_LINK_HOPS or len(found) > _MAX_DEPTH:
                    raise ValueError(f"the path {path[:200]!r} is too deep, or its links form a loop")
                if os.path.islink(here):
                    destination, hops = os.readlink(here), hops + 1
                    found = [] if destination.startswith("/") else found
                    ahead += destination.split("/")[::-1]
                    continue
                if make and not os.path.isdir(here):
                    self._count(0)
                    self._mkdir(here)
                found.append(part)
        if len(located := "/".join((self._path, *found))) > 2048:
            # Past the kernel's own limit on a path, a link would no longer be seen for one.
            raise ValueError(f"the path {path[:200]!r} is too long")
        return located

    def make_folder(self, path: str) -> str:
        return self.locate(path, make=True)

    def write(self, path: str, text: str) -> None:
        target = f"{self.make_folder(posixpath.dirname(path))}/{posixpath.basename(path)}"
        _remove(target)
        with open(target, "x") as file:
            file.write(text)
        self._give(target)

    def _give(self, path: str, uid: int = 0, gid: int = 0) -> None:
        os.lchown(path, self.owners.on_disk(uid), self.owners.on_disk(gid))

    def _mkdir(self, path: str) -> None:
        os.mkdir(path, 0o755)
        self._give(path)

    def _mode_of(self, member: tarfile.TarInfo) -> int:
        """An entry's mode. A single account owns everything and has no capability, so it gets to read and write."""
        if self.owners.scheme != "single":
            return member.mode & 0o7777
        return member.mode & 0o1777 | 0o700 if member.isdir() else member.mode & 0o777 | 0o600

    def _count(self, size: int) -> None:
        self._bytes, self._entries = self._bytes + max(size, 0), self._entries + 1
        if self._bytes > self._max_bytes:
            raise ValueError(f"it is over {self._max_bytes >> 20:,} MiB, the worker's container_image_mib")
        if self._entries > self._max_entries:
            raise ValueError(f"it has over {self._max_entries:,} entries")

    def _unlink(self, path: str) -> None:
        folder, name = posixpath.split(path)
        if name and os.path.islink(link := f"{self.locate(folder)}/{name}"):
            os.unlink(link)
            self._mkdir(link)

    def hide(self, folder: str, whiteout: str) -> None:
        if os.path.isdir(folder := self.locate(folder)):
            for name in os.listdir(folder) if whiteout == OPAQUE else [whiteout.removeprefix(WHITEOUT)]:
                if name not in ("", ".", ".."):
                    _remove(f"{folder}/{name}")

    def _add(self, archive: tarfile.TarFile, member: tarfile.TarInfo, target: str) -> None:
        if member.isdir():
            if os.path.islink(target) or not os.path.isdir(target):
                _remove(target)
                self._mkdir(target)
            return
        _remove(target)
        if member.issym():
            os.symlink(member.linkname, target)
            self._give(target, member.uid, member.gid)
            os.utime(target, (member.mtime, member.mtime), follow_symlinks=False)
        elif member.isfifo():
            os.mkfifo(target)
            self._finish(target, member)
        elif member.islnk():
            folder, name = posixpath.split(posixpath.normpath(f"/{member.linkname}"))
            if not os.path.lexists(original := f"{self.locate(folder)}/{name}"):
                raise ValueError(f"{member.name[:200]!r} is a hard link to a file that the image lacks")
            os.link(original, target, follow_symlinks=False)
        elif member.isreg() and (content := archive.extractfile(member)):
            with open(target, "xb") as file:
                for start, length in _data_ranges(member):
                    content.seek(file.seek(start))
                    for done in range(0, length, _PIECE_BYTES):
                        file.write(content.read(min(length - done, _PIECE_BYTES)))
                file.truncate(member.size)
            self._finish(target, member)

    def _finish(self, target: str, member: tarfile.TarInfo) -> None:
        self._give(target, member.uid, member.gid)
        for header, text in member.pax_headers.items():
            name = header.removeprefix(attributes.IN_TAR)
            wanted = name.startswith("user.") or self.owners.scheme != "single"
            if name != header and attributes.is_own(name) and wanted:
                with suppress(OSError, struct.error):  # a file system may have no room for it
                    value = attributes.with_ids(
                        name, os.fsencode(text), self.owners.on_disk, self.owners.on_disk(0)
                    )
                    os.setxattr(target, name, value)
        os.chmod(target, self._mode_of(member))
        os.utime(target, (member.mtime, member.mtime))


def _data_ranges(member: tarfile.TarInfo) -> list[tuple[int, int]]:
    """The start and the length of each part that is not a hole."""
    ranges = cast(list[tuple[int, int]] | None, member.sparse)
    if ranges is None:
        return [(0, member.size)]
    return [(start, length) for start, length in ranges if length > 0]


def _remove(path: str) -> None:
    if os.path.lexists(path):
        if stat.S_ISDIR(os.lstat(path).st_mode):
            shutil.rmtree(path)
        else:
            os.unlink(path)


def unpack(blobs: str, folder: str, architecture: str, max_mib: int, owners: Owners) -> dict[str, Any]:
    """Unpack the image that skopeo left in `blobs`, and return its config."""

    def blob(descriptor: dict[str, str]) -> str:
        if not re.fullmatch(r"sha256:[0-9a-f]{64}", descriptor["digest"]):
            raise ValueError("it names a blob by something other than a SHA-256")
        return f"{blobs}/{descriptor['digest'].removeprefix('sha256:')}"

    manifest = json.loads(Path(blobs, "manifest.json").read_bytes())
    image = json.loads(Path(blob(manifest["config"])).read_bytes())
    if (platform := f"{image.get('os')}/{image.get('architecture')}") != f"linux/{architecture}":
        raise ValueError(f"it is for {platform[:100]}, and this worker runs linux/{architecture}")
    config = image.get("config") or {}

    root = RootFileSystem(f"{folder}/root", owners, max_mib << 20)
    for layer in manifest["layers"]:
        root.apply(blob(layer))
    if not os.path.isfile(root.locate("/bin/sh")):
        raise ValueError("it has no /bin/sh, which every command and file transfer needs")
    if not os.path.isdir(root.locate("/tmp")):
        os.chmod(root.make_folder("/tmp"), 0o1777)
    for needed in ("/root", config.get("WorkingDir") or "/"):
        root.make_folder(needed)
    root.write("/etc/hostname", "sandbox\n")
    root.write("/etc/hosts", "127.0.0.1 localhost sandbox\n::1 localhost\n")
    root.write("/etc/resolv.conf", RESOLV_CONF)
    if owners.scheme == "single" and os.path.isdir(root.locate("/etc/apt/apt.conf.d")):
        # apt would download as a user of its own, and this guest has only one.
        root.write("/etc/apt/apt.conf.d/00traforetto", 'APT::Sandbox::User "root";\n')
    return dict(config)


def main(blobs: str, folder: str, architecture: str, max_mib: str, scheme: str, owner: str) -> None:
    owners = Owners.from_words(scheme, owner)
    if scheme == "subordinate":
        become_owner()
    os.umask(0o022)
    if resource.getrlimit(resource.RLIMIT_AS)[1] == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    try:
        print(json.dumps(unpack(blobs, folder, architecture, int(max_mib), owners)))
    except OSError as error:
        sys.exit(error.strerror)
    except Exception as error:
        print(error if type(error) is ValueError else f"it is malformed ({error!r})", file=sys.stderr)
        sys.exit(REFUSED)


if __name__ == "__main__":
    main(*sys.argv[1:])
