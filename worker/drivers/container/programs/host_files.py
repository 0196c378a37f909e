"""Lists the files under /etc that the image `host` copies, and the private files under /usr that it hides."""

import glob
import os
import stat
from collections.abc import Iterator
from contextlib import suppress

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


def public_etc() -> Iterator[tuple[str, os.stat_result]]:
    """Folders, files and links that every user of the host may read, each after its folder."""
    paths = [path for pattern in _PUBLIC_UNDER_ETC.split() for path in glob.glob(f"/etc/{pattern}")]
    with suppress(OSError):
        paths += [entry.path for entry in os.scandir("/etc/ssl/certs") if entry.is_symlink()]
    paths = [path for path in dict.fromkeys(paths) if _has_open_folders(path)]
    for path in paths:
        with suppress(OSError):
            status = os.lstat(path)
            if is_public(status) and os.path.basename(path) not in _NEVER:
                yield path, status
                if stat.S_ISDIR(status.st_mode):
                    paths += [f"{path}/{name}" for name in os.listdir(path)]


def private_files(top: str) -> Iterator[str]:
    """What this user may read there and others may not. Of a folder of packages, only the top is searched."""
    folders = [(top, top == "/usr")]
    for folder, descend in folders:
        with suppress(OSError), os.scandir(folder) as entries:
            for entry in entries:
                is_folder = entry.is_dir(follow_symlinks=False)
                if not is_public(entry.stat(follow_symlinks=False)):
                    if os.access(entry.path, os.R_OK) or (is_folder and os.access(entry.path, os.X_OK)):
                        yield entry.path
                elif is_folder and descend:
                    packaged = entry.name in (_PACKAGED if folder == "/usr" else _INSTALLED)
                    folders.append((entry.path, not packaged))


def is_public(status: os.stat_result) -> bool:
    needed = stat.S_IROTH | (stat.S_IXOTH if stat.S_ISDIR(status.st_mode) else 0)
    return status.st_mode & needed == needed


def _has_open_folders(path: str) -> bool:
    while (path := os.path.dirname(path)) != "/etc":
        if not os.stat(path).st_mode & stat.S_IXOTH:
            return False
    return True
