"""Changes of every kind to a guest's files, and a description of them to compare."""

CHANGE = r"""
import os, struct
os.makedirs("/opt/t/private", 0o700)
os.chdir("/opt/t")
several = os.getuid() == 0
modes = {"plain": 0o644, "setuid": 0o4755, "n\xe4me \n:,\\": 0o600, "x" * 200: 0o640, "private/in": 0o600}
for name, mode in modes.items():
    with open(name, "w") as file:
        file.write(name)
    if several:
        os.chown(name, 1234, 2345)
    os.chmod(name, mode if several else mode & 0o777)
    os.utime(name, (10**9, 10**9))
os.link("plain", "second")
os.symlink("../nowhere", "dangling")
os.mkfifo("fifo")
with open("sparse", "wb") as file:
    file.truncate(2 << 20)
os.setxattr("plain", "user.note", b"\0\xff binary")
os.setxattr("private", "user.folder", b"")
if several:
    os.lchown("dangling", 7, 8)
    os.setxattr("setuid", "security.capability", struct.pack("<5I", 0x2000001, 1 << 10, 0, 0, 0))
    rights = [(1, 6, -1), (2, 4, 33), (4, 4, -1), (16, 4, -1), (32, 0, -1)]
    acl = b"\2\0\0\0" + b"".join(struct.pack("<HHi", *entry) for entry in rights)
    os.setxattr("private/in", "system.posix_acl_access", acl)
os.remove("/etc/hostname")
os.system("rm -r /etc/pam.d && mkdir /etc/pam.d && echo new >/etc/pam.d/new; mv /usr/local/share /usr/local/moved")
os.system("mv /etc/ssl /opt/t/ssl && rm /opt/t/ssl/openssl.cnf; echo tool >/usr/local/bin/tool")
if several:
    os.system("rm /usr/bin/yes; mv /usr/lib/apt /usr/lib/apt2")
"""
DESCRIBE = r"""
import hashlib, os, stat
paths = ["/", "/etc/hostname", "/etc/ssl", "/usr/bin/yes", "/usr/lib/apt", "/usr/local/share", "/usr/local/bin/tool"]
for top in ("/opt/t", "/etc/pam.d", "/usr/local/moved/man/man1", "/usr/lib/apt2"):
    paths += [f"{folder}/{name}" for folder, folders, files in os.walk(top) for name in [".", *folders, *files]]
for path in sorted(paths):
    if not os.path.lexists(path):
        print(ascii(path), "absent")
        continue
    facts = os.lstat(path)
    content = os.readlink(path) if os.path.islink(path) else None
    if stat.S_ISREG(facts.st_mode):
        content = hashlib.md5(open(path, "rb").read()).hexdigest(), int(facts.st_mtime), facts.st_nlink
    attributes = [(name, os.getxattr(path, name)) for name in sorted(os.listxattr(path, follow_symlinks=False))]
    print(ascii((path, oct(facts.st_mode), facts.st_uid, facts.st_gid, content, attributes)))
"""


def python(box, script, scheme="own"):
    return box.sh(
        ["python3", "-c", script], user="root" if scheme in ("own", "subordinate") else None
    ).splitlines()


def save(box, name, **body):
    return box.ok("POST", "/snapshots", json={"name": name, **body})


def pinned(image):
    return f"{image['image']}@{image['digest']}"
