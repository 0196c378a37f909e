"""The image `host`: the host's programs, under a generated /etc and an empty home."""

import hashlib
import os
import shutil
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

GUEST_UID = 1000
HOME = "/home/sandbox"
ENVIRONMENT = {
    "HOME": HOME,
    "USER": "sandbox",
    "LOGNAME": "sandbox",
    "SHELL": "/bin/bash" if os.path.exists("/bin/bash") else "/bin/sh",
    "LANG": "C.UTF-8",
    "PATH": f"{HOME}/.local/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
}

_PROGRAM_FOLDERS = ("usr", "bin", "sbin", "lib", "lib32", "lib64", "libx32")
_EMPTY_FOLDERS = ("dev", "proc", "run", "opt", "mnt", "srv", "workspace", "tmp", "var/tmp", HOME[1:])
# Folders of the image lend their owner to the host's below them, which lets the guest install there.
_INSTALL_FOLDERS = ("bin", "sbin", "lib", "include", "share")
# Public indexes of what is in /usr. Without them its libraries and TLS clients do not work.
_PUBLIC_INDEXES = (
    "/etc/ld.so.cache",
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
)
_GENERATED = {
    "etc/passwd": (
        "root:x:0:0:root:/root:/bin/sh\n"
        f"sandbox:x:{GUEST_UID}:{GUEST_UID}:sandbox:{HOME}:{ENVIRONMENT['SHELL']}\n"
        "nobody:x:65534:65534:nobody:/nonexistent:/bin/false\n"
    ),
    "etc/group": f"root:x:0:\nsandbox:x:{GUEST_UID}:\nnogroup:x:65534:\n",
    "etc/hostname": "sandbox\n",
    "etc/hosts": "127.0.0.1 localhost sandbox\n::1 localhost\n",
    "etc/nsswitch.conf": "passwd: files\ngroup: files\nhosts: files\n",
    "etc/pip.conf": "[global]\nbreak-system-packages = true\n",
    "etc/profile": "PS1='sandbox:$PWD\\$ '\n",
}


def shares() -> list[str]:
    return [name for name in _PROGRAM_FOLDERS if os.path.isdir(f"/{name}") and not os.path.islink(f"/{name}")]


def version() -> str:
    """Changes when packages on the host change what the generated files are made from."""
    times = []
    for path in (*_PUBLIC_INDEXES, "/etc/alternatives"):
        with suppress(FileNotFoundError):
            times.append(os.stat(path).st_mtime_ns)
    return _version_of(tuple(times), os.path.exists("/usr/bin/python"))


@lru_cache(maxsize=1)
def _version_of(times: tuple[int, ...], has_python: bool) -> str:
    facts = (_GENERATED, ENVIRONMENT, shares(), times, has_python)
    return "host-" + hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def build(root: Path, owner: int | None) -> None:
    for folder in (*_EMPTY_FOLDERS, *shares(), *(f"usr/local/{name}" for name in _INSTALL_FOLDERS)):
        (root / folder).mkdir(parents=True, exist_ok=True)
    (root / "etc/alternatives").mkdir(parents=True)
    for name, text in _GENERATED.items():
        (root / name).write_text(text)
    for index in filter(os.path.exists, _PUBLIC_INDEXES):
        (root / index[1:]).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(index, root / index[1:])
    for link, destination in _links().items():
        (root / link).parent.mkdir(parents=True, exist_ok=True)
        (root / link).symlink_to(destination)
    for path in (root, *root.rglob("*")):
        if not path.is_symlink():
            path.chmod(0o1777 if path.name == "tmp" else 0o755 if path.is_dir() else 0o644)
        if owner is not None:
            os.lchown(path, owner, owner)


def _links() -> dict[str, str]:
    links = {name: os.readlink(f"/{name}") for name in _PROGRAM_FOLDERS if os.path.islink(f"/{name}")}
    links |= {"etc/os-release": "/usr/lib/os-release", "etc/mtab": "/proc/self/mounts"}
    with suppress(FileNotFoundError):
        for entry in os.scandir("/etc/alternatives"):
            if entry.is_symlink():
                links[entry.path[1:]] = os.readlink(entry.path)
    if os.path.isdir("/usr/lib/ssl") and not os.path.lexists("/usr/lib/ssl/cert.pem"):
        links["usr/lib/ssl/cert.pem"] = _PUBLIC_INDEXES[1]
    system_path = "/usr/local/bin:/usr/bin"
    if not shutil.which("python", path=system_path) and (
        python3 := shutil.which("python3", path=system_path)
    ):
        links["usr/local/bin/python"] = python3
    return links
