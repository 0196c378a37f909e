"""The image `host`: the host's programs, under an /etc of its own and an empty home.

As a program, it builds that: `ROOT SCHEME [OWNER]`.
"""

import glob
import hashlib
import os
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from traforetto.worker.agent.relay.plan import RESOLV_CONF
from traforetto.worker.drivers.container.first_process import host_view
from traforetto.worker.drivers.container.ids import NOBODY, UNUSED_UID, Owners
from traforetto.worker.host.as_owner import become_owner

GUEST_UID = 1000
HOME = "/home/sandbox"
_SYSTEM_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
ENVIRONMENT = {
    "HOME": HOME,
    "USER": "sandbox",
    "LOGNAME": "sandbox",
    "SHELL": "/bin/bash" if os.path.exists("/bin/bash") else "/bin/sh",
    "LANG": "C.UTF-8",
    "PATH": f"{HOME}/.local/bin:/.sandbox/bin:{_SYSTEM_PATH}",
}

FOR_ANY_USER = {name: ENVIRONMENT[name] for name in ("PATH", "LANG")}

# What packages put under /etc for their programs to work. None of these is a usual place for a secret, as the
# settings of Git, pip, npm, Maven, apt, SSH and servers are.
_PUBLIC_UNDER_ETC = """
    alternatives ld.so.cache ld.so.conf ld.so.conf.d ssl/openssl.cnf ssl/certs/ca-certificates.crt
    ssl/certs/ca-bundle.crt ssl/certs/java ssl/cert.pem ca-certificates.conf ca-certificates/extracted
    pki/tls/openssl.cnf pki/tls/cert.pem pki/tls/certs/ca-bundle.crt pki/ca-trust/extracted pki/java crypto-policies
    services protocols rpc netconfig gai.conf mime.types magic localtime timezone locale.alias papersize
    debian_version lsb-release redhat-release fedora-release shells skel login.defs adduser.conf deluser.conf
    default/useradd terminfo inputrc vim nanorc emacs manpath.config man_db.conf groff gdb
    java java-* maven/m2.conf maven/logging python3* perl R mono/config php/*/mods-available php/*/cli/conf.d
    chromium/master_preferences chromium/chromium.conf chromium.d firefox-esr fonts gtk-* glvnd vulkan OpenCL
    ImageMagick-* ghostscript texmf libreoffice xml sgml postgresql-common/user_clusters dpkg/origins
"""
_NEVER = ("management",)  # Java's JMX passwords
# Folders whose files come from packages, which anyone can download. Walking them all would take many seconds.
_PACKAGED = ("bin", "sbin", "games", "include", "lib", "lib32", "lib64", "libx32", "libexec", "share")
_INSTALLED = ("site-packages", "dist-packages", "node_modules", "include", "man")

_SUDO_GID = 27
_SUDO = Path(__file__).with_name("sudo.sh")
_PROGRAM_FOLDERS = ("usr", "bin", "sbin", "lib", "lib32", "lib64", "libx32")
_EMPTY_FOLDERS = (
    *("dev", "proc", "sys", "run", "opt", "mnt", "srv", "workspace", "tmp", "root", HOME[1:]),
    *("var/tmp", "var/log", "var/lib", "var/cache", "var/mail"),
)
# Folders of the image lend their owner to the host's below them, which lets the guest install there.
_INSTALL_FOLDERS = ("bin", "sbin", "etc", "include", "lib/node_modules", "share/man/man1")
_CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"
# These change with the host's packages.
_WATCHED = (
    "/etc/ld.so.cache",
    _CERTIFICATES,
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/alternatives",
    "/usr/bin",
)
_PAM = "auth sufficient pam_rootok.so\n" + "".join(
    f"{step} required pam_unix.so\n" for step in ("auth", "account", "password", "session")
)
_GENERATED = {
    "etc/passwd": (
        f"root:x:0:0:root:/root:{ENVIRONMENT['SHELL']}\n"
        "www-data:x:33:33:www-data:/var/www:/bin/false\n"
        f"sandbox:x:{GUEST_UID}:{GUEST_UID}:sandbox:{HOME}:{ENVIRONMENT['SHELL']}\n"
        "nobody:x:65534:65534:nobody:/nonexistent:/bin/false\n"
    ),
    "etc/group": (
        f"root:x:0:\ntty:x:5:\nmail:x:8:\nsudo:x:{_SUDO_GID}:sandbox\nwww-data:x:33:\nshadow:x:42:\nusers:x:100:\n"
        f"sandbox:x:{GUEST_UID}:\nnogroup:x:65534:\n"
    ),
    "etc/hostname": "sandbox\n",
    "etc/hosts": "127.0.0.1 localhost sandbox\n::1 localhost\n",
    "etc/resolv.conf": RESOLV_CONF,
    "etc/nsswitch.conf": "passwd: files\ngroup: files\nshadow: files\nhosts: files dns\n",
    "etc/pam.d/other": _PAM,
    "etc/pip.conf": "[global]\nbreak-system-packages = true\n",
    "etc/profile": "PS1='sandbox:$PWD\\$ '\n",
    "etc/npmrc": "prefix=/usr/local\n",
    "usr/etc/npmrc": "prefix=/usr/local\n",
}
_SHADOW = "".join(f"{name}:*:19000::::::\n" for name in ("root", "www-data", "sandbox", "nobody"))


def shares() -> list[str]:
    """The host's top-level folders of programs, which guests see through overlays."""
    return [name for name in _PROGRAM_FOLDERS if os.path.isdir(f"/{name}") and not os.path.islink(f"/{name}")]


def setpriv() -> str | None:
    """The path of util-linux's setpriv, on which guests' `sudo` is built. busybox's cannot change users."""
    found = shutil.which("setpriv", path=_SYSTEM_PATH)
    return found if found and os.path.basename(os.path.realpath(found)) == "setpriv" else None


def version() -> str:
    times = []
    for path in _WATCHED:
        with suppress(FileNotFoundError):
            times.append(os.stat(path).st_mtime_ns)
    return _version_of(tuple(times))


@lru_cache(maxsize=1)
def _version_of(times: tuple[int, ...]) -> str:
    recipe = [Path(path).read_bytes() for path in (__file__, _SUDO)]
    return "host-" + hashlib.sha256(repr((recipe, ENVIRONMENT, shares(), times)).encode()).hexdigest()[:16]


def build(root: Path, owners: Owners) -> None:
    os.umask(0o022)
    for folder in (*_EMPTY_FOLDERS, *shares(), *(f"usr/local/{name}" for name in _INSTALL_FOLDERS)):
        (root / folder).mkdir(parents=True, exist_ok=True)
    for path, status in _public_etc():
        if stat.S_ISDIR(status.st_mode):
            _path_in(root, path).mkdir(exist_ok=True)
        elif stat.S_ISLNK(status.st_mode) or stat.S_ISREG(status.st_mode):
            shutil.copy(path, _path_in(root, path), follow_symlinks=False)
    for name, text in _GENERATED.items():
        _path_in(root, name).write_text(text)
    for link, destination in _links().items():
        _path_in(root, link).symlink_to(destination)
    for name in ("tmp", "var/tmp"):
        (root / name).chmod(0o1777)
    for folder, folders, files in os.walk(root):
        for name in (".", *folders, *files):
            inside = os.path.relpath(f"{folder}/{name}", root)
            # All but the host's programs is the user's, who then needs no sudo to write in /opt or /etc.
            programs = inside.startswith("usr/") and not inside.startswith("usr/local")
            _give(f"{folder}/{name}", owners, 0 if programs or inside == "root" else GUEST_UID)
    if owners.scheme != "single":
        _add_root(root, owners)
    elif owners.only not in (UNUSED_UID, NOBODY):
        for share in shares():
            if owners.only is None or not host_view.can_cover(f"/{share}"):
                _hide_private_files(root, f"/{share}")


def _public_etc() -> Iterator[tuple[str, os.stat_result]]:
    """The folders, files and links to copy from /etc: listed ones that every user may read, each after its folder."""
    paths = [path for pattern in _PUBLIC_UNDER_ETC.split() for path in glob.glob(f"/etc/{pattern}")]
    with suppress(OSError):
        paths += [entry.path for entry in os.scandir("/etc/ssl/certs") if entry.is_symlink()]
    paths = [path for path in dict.fromkeys(paths) if _has_open_folders(path)]
    for path in paths:
        with suppress(OSError):
            status = os.lstat(path)
            if host_view.is_public(status) and os.path.basename(path) not in _NEVER:
                yield path, status
                if stat.S_ISDIR(status.st_mode):
                    paths += [f"{path}/{name}" for name in os.listdir(path)]


def _private_files(top: str) -> Iterator[str]:
    """What this user may read there and others may not. Of a folder of packages, only the top is searched."""
    folders = [(top, top == "/usr")]
    for folder, descend in folders:
        with suppress(OSError), os.scandir(folder) as entries:
            for entry in entries:
                is_folder = entry.is_dir(follow_symlinks=False)
                if not host_view.is_public(entry.stat(follow_symlinks=False)):
                    if os.access(entry.path, os.R_OK) or (is_folder and os.access(entry.path, os.X_OK)):
                        yield entry.path
                elif is_folder and descend:
                    packaged = entry.name in (_PACKAGED if folder == "/usr" else _INSTALLED)
                    folders.append((entry.path, not packaged))


def _has_open_folders(path: str) -> bool:
    while (path := os.path.dirname(path)) != "/etc":
        if not os.stat(path).st_mode & stat.S_IXOTH:
            return False
    return True


def _hide_private_files(root: Path, folder: str) -> None:
    """Search for private files and hide them, where guests are a real account and can have no `host_view`."""
    for path in _private_files(folder):
        if not os.path.lexists(hidden := _path_in(root, path)):
            os.mknod(hidden, stat.S_IFCHR)  # an overlay's mark for a deleted file
        elif hidden.is_dir():
            os.setxattr(hidden, "user.overlay.opaque", b"y")


def _add_root(root: Path, owners: Owners) -> None:
    (root / "root").chmod(0o700)
    (root / "etc/shadow").write_text(_SHADOW)
    _give(root / "etc/shadow", owners, 0, 0o600)
    if (program := setpriv()) is not None:
        _give(shutil.copyfile(_SUDO, _path_in(root, ".sandbox/bin/sudo")), owners, 0, 0o755)
        _give(shutil.copyfile(program, root / ".sandbox/setpriv"), owners, 0, 0o4750, _SUDO_GID)
        _path_in(root, "usr/bin/sudo").symlink_to("/.sandbox/bin/sudo")
        for name in (".sandbox", ".sandbox/bin", "usr/bin", "usr/bin/sudo"):
            _give(root / name, owners, 0)


def _give(
    path: str | Path, owners: Owners, uid: int, mode: int | None = None, gid: int | None = None
) -> None:
    os.lchown(path, owners.on_disk(uid), owners.on_disk(uid if gid is None else gid))
    if mode is not None:
        os.chmod(path, mode)


def _path_in(root: Path, path: str) -> Path:
    (placed := root / path.lstrip("/")).parent.mkdir(parents=True, exist_ok=True)
    if not placed.parent.resolve().is_relative_to(root.resolve()):
        raise OSError(f"{path} lies behind a link")
    return placed


def _links() -> dict[str, str]:
    links = {name: os.readlink(f"/{name}") for name in _PROGRAM_FOLDERS if os.path.islink(f"/{name}")}
    links |= {"etc/os-release": "/usr/lib/os-release", "etc/mtab": "/proc/self/mounts", "var/run": "/run"}
    if os.path.isdir("/usr/lib/ssl") and not os.path.lexists("/usr/lib/ssl/cert.pem"):
        links["usr/lib/ssl/cert.pem"] = _CERTIFICATES
    python3 = shutil.which("python3", path=_SYSTEM_PATH)
    if python3 and not shutil.which("python", path=_SYSTEM_PATH):
        links["usr/local/bin/python"] = python3
    return links


if __name__ == "__main__":
    if sys.argv[2] == "subordinate":
        become_owner()
    build(Path(sys.argv[1]), Owners.from_words(*sys.argv[2:]))
