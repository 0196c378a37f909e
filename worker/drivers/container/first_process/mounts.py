"""Mounts a container's file systems: its disk, root, /dev, /proc and volumes. It also limits its shared memory."""

import errno
import os
import resource
import stat
from contextlib import suppress
from pathlib import Path
from typing import TypedDict

from traforetto.worker.drivers.container import ids
from traforetto.worker.drivers.container.first_process import host_view
from traforetto.worker.host import disk_image
from traforetto.worker.host import syscalls as linux
from traforetto.worker.host.as_owner import FIRST_SUBORDINATE
from traforetto.worker.host.syscalls import MS_BIND, MS_NODEV, MS_NOEXEC, MS_NOSUID, MS_REC

_DEVICES = ("null", "zero", "full", "random", "urandom", "tty")
_TTY_GROUP = 5
_MIB = 1024 * 1024


class Isolation(TypedDict):
    """The plan for a new container, which the driver sends to a fork of the zygote.

    Paths are relative to the driver's folder. The guest's user may not be able to walk down to that
    folder, and an overlay's options have no way to hold every character of a path.
    """

    base: str
    guest: str  # has `disk`, `work` and `root`
    disk_image: str | None  # to be mounted there first
    image: str
    layers: list[str]  # of a saved image, the topmost first
    shares: list[str]  # top-level folders of the host that lie under the image
    fresh: bool  # its disk has never been mounted
    scheme: ids.Scheme
    host_id: int | None  # whom a root worker's guest is on the host, if it has a single account
    guest_id: int
    cgroup_entrances: list[str]
    cgroups: list[tuple[str, int, list[str]]]  # each folder, its version and its controllers
    cores: list[int]
    memory_mib: int
    processes: int
    disk_mib: int


class VolumeMount(TypedDict):
    pid: int
    source: str  # a folder, or a disk image
    path: str
    read_only: bool
    scheme: ids.Scheme
    host_id: int | None
    guest_id: int


def mount_disk(isolation: Isolation) -> None:
    """Mount the guest's disk image, if it has one, in a new mount namespace that hides it from the host. As root."""
    if isolation["disk_image"] is None:
        return
    _unshare_mounts()
    tree, _ = disk_image.new_mount(Path(isolation["disk_image"]))
    linux.attach_mount(tree, isolation["guest"])
    os.close(tree)


def give_layers(isolation: Isolation) -> None:
    """Set the owners of the upper layers, which the overlays' tops take on. Call it as the owner of all ids."""
    guest, root_id = isolation["guest"], FIRST_SUBORDINATE if isolation["scheme"] == "subordinate" else 0
    for layer in ("root", *isolation["shares"]):
        os.chown(f"{guest}/work/{layer}", root_id, root_id)
        if isolation["fresh"]:
            below = os.stat(_lower(isolation, "" if layer == "root" else f"/{layer}")[0])
            os.chown(f"{guest}/disk/{layer}", below.st_uid, below.st_gid)
            os.chmod(f"{guest}/disk/{layer}", stat.S_IMODE(below.st_mode))


def mount_mapped_root(isolation: Isolation, user_namespace: int, first_id: int) -> None:
    """Mount the overlays on id-mapped mounts, so that no stored file depends on a guest's range of ids.

    Only the host's root may shift a mount's ids, or let an overlay rename its lower folders.
    """
    for folder in (*_lower(isolation), isolation["guest"]):
        linux.shift_ids(folder, user_namespace)
    for share in isolation["shares"]:
        if host_view.can_cover(f"/{share}"):
            with suppress(OSError):  # its file system has no id-mapped mounts, so its files stay nobody's
                linux.shift_ids(f"/{share}", user_namespace)
            host_view.cover(f"/{share}")
        else:
            for layer in _lower(isolation, f"/{share}"):
                host_view.refuse_opened_folders(layer, f"/{share}")
    # The overlay makes files as its mounter, who must be somebody in the shifted folders.
    linux.prctl(linux.PR_SET_SECUREBITS, linux.SECBIT_NO_SETUID_FIXUP)
    os.setegid(first_id)
    os.seteuid(first_id)
    _mount_layers(isolation, "redirect_dir=on,index=off,metacopy=off")


def hide_own_files(isolation: Isolation) -> None:
    """Hide the host's private files from a guest with one account, as `container_uid` may own some. As root."""
    folders = [f"/{share}" for share in isolation["shares"] if host_view.can_cover(f"/{share}")]
    if isolation["host_id"] in (ids.UNUSED_UID, ids.NOBODY) or not folders:
        return
    _unshare_mounts()
    for folder in folders:
        host_view.cover(folder)


def mount_root(isolation: Isolation) -> str:
    """Mount the rest, in the guest's own namespaces. Returns the folder that is to be its root."""
    root = f"{isolation['guest']}/root"
    if isolation["scheme"] == "own":
        linux.mount(root, root, flags=MS_BIND | MS_REC)  # an inherited mount cannot become the root
    else:
        _mount_layers(isolation, "userxattr")
    _mount_devices(mount_point(root, "dev"), isolation)
    linux.mount("/proc", mount_point(root, "proc"), flags=MS_BIND)
    return root


def mount_volume(plan: VolumeMount) -> str | None:
    """Mount a volume in a container that is already running, which is what lets a warm guest have one.

    Returns the reason if the guest's own files are in the way. This runs in a fork of the zygote, which then ends.
    """
    scheme, single = plan["scheme"], plan["scheme"] == "single"
    users, mounts = (os.open(f"/proc/{plan['pid']}/ns/{kind}", os.O_RDONLY) for kind in ("user", "mnt"))
    owner = FIRST_SUBORDINATE if scheme == "subordinate" else plan["host_id"] if single else None
    source = Path(plan["source"])
    tree = linux.clone_mount(str(source)) if source.is_dir() else disk_image.new_mount(source)[0]
    if owner is not None and os.fstat(tree).st_uid == 0:  # still the worker's, and so no guest's
        os.chown(".", owner, owner, dir_fd=tree)
    try:
        linux.confine_mount(tree, plan["read_only"], users if scheme == "own" else None)
    except OSError as error:
        if scheme != "own" or error.errno != errno.EINVAL:
            raise
        raise OSError(
            "the volumes' file system has no id-mapped mounts, as NFS has none; run the worker as an ordinary "
            "user with subordinate ids, or set container_uid"
        ) from None
    if plan["host_id"] is not None:
        os.setgroups([])
    # The path is the guest's to bend, so it is followed with no more rights than the guest has.
    linux.join_namespace(users)
    linux.join_namespace(mounts)
    own_id = plan["guest_id"] if single else 0
    os.setresgid(own_id, own_id, own_id)
    os.setresuid(own_id, own_id, own_id)
    try:
        os.makedirs(plan["path"], 0o755, exist_ok=True)
        linux.attach_mount(tree, plan["path"])
    except OSError as error:
        if error.errno == errno.ENOSPC:
            raise
        return "it is not a folder" if error.errno == errno.EEXIST else error.strerror
    return None


def mount_point(root: str, name: str) -> str:
    """Make a real folder to mount on. The old root is still in reach, so an image's link must not be followed."""
    path = f"{root}/{name}"
    if os.path.islink(path) or not os.path.isdir(path):
        with suppress(FileNotFoundError):
            os.unlink(path)
        os.mkdir(path)
    return path


def _unshare_mounts() -> None:
    linux.unshare(linux.CLONE_NEWNS)
    linux.mount("", "/", flags=MS_REC | linux.MS_PRIVATE)


def _lower(isolation: Isolation, share: str = "") -> list[str]:
    """An overlay's lower layers, the topmost first. One from another host may lack a share, or have a link there."""
    layers = [layer + share for layer in isolation["layers"]]
    return [
        *(one for one in layers if os.path.isdir(one) and not os.path.islink(one)),
        isolation["image"] + share,
    ]


def _mount_layers(isolation: Isolation, options: str) -> None:
    guest = isolation["guest"]
    flags = MS_NODEV | (MS_NOSUID if isolation["scheme"] == "single" else 0)

    def overlay(lower: list[str], name: str, target: str) -> None:
        layers = f"lowerdir={':'.join(lower)},upperdir={guest}/disk/{name},workdir={guest}/work/{name}"
        linux.mount("overlay", target, "overlay", flags, f"{layers},{options}")

    overlay(_lower(isolation), "root", f"{guest}/root")
    for share in isolation["shares"]:
        target = mount_point(f"{guest}/root", share)
        lower = _lower(isolation, f"/{share}")
        try:
            overlay([*lower, f"/{share}"], share, target)
        except OSError:
            if isolation["scheme"] == "own" or any(map(os.listdir, lower[:-1])):
                raise
            # A folder with mounts inside it cannot be an overlay's layer in a user namespace.
            if isolation["scheme"] == "single":
                host_view.refuse_hidden_files(lower[-1], f"/{share}")
            linux.bind_read_only(f"/{share}", target)


def _mount_devices(dev: str, isolation: Isolation) -> None:
    options = f"mode=755,{_tmpfs_options(isolation['memory_mib'])}"
    linux.mount("tmpfs", dev, "tmpfs", MS_NOSUID | MS_NODEV, options)
    for name in _DEVICES:
        os.close(os.open(f"{dev}/{name}", os.O_CREAT | os.O_WRONLY))
        linux.mount(f"/dev/{name}", f"{dev}/{name}", flags=MS_BIND)
    os.mkdir(f"{dev}/shm")
    os.chmod(f"{dev}/shm", 0o1777)
    os.mkdir(f"{dev}/pts")
    group = "" if isolation["scheme"] == "single" else f",gid={_TTY_GROUP}"
    linux.mount(
        "devpts", f"{dev}/pts", "devpts", MS_NOSUID | MS_NOEXEC, f"ptmxmode=0666,mode=620,max=256{group}"
    )
    os.symlink("pts/ptmx", f"{dev}/ptmx")
    os.symlink("/proc/self/fd", f"{dev}/fd")
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        os.symlink(f"/proc/self/fd/{number}", f"{dev}/{name}")


def _tmpfs_options(memory_mib: int) -> str:
    """The limits of /dev/shm. No kill frees that or System V memory, so they must never take all a guest has."""
    return f"size={memory_mib * 512}k,nr_inodes={memory_mib * 32}"


def limit_system_v(memory_mib: int) -> None:
    """Limit the shared memory of the caller's IPC namespace. Only a root may."""
    with suppress(OSError):  # before Linux 5.19, only the host's root
        linux.write("/proc/sys/kernel/shmall", str(memory_mib * _MIB // 4 // resource.getpagesize()))


def lower_shared_memory(pid: int, memory_mib: int) -> None:
    """Lower the limits on a running container's shared memory. This runs in a fork of the zygote, which then ends."""
    users, mounts, ipc = (os.open(f"/proc/{pid}/ns/{kind}", os.O_RDONLY) for kind in ("user", "mnt", "ipc"))
    if os.path.samestat(os.fstat(ipc), os.stat("/proc/self/ns/ipc")):
        return  # the guest has gone, and its number is another process's
    with suppress(OSError):  # only a root can join it from here
        linux.join_namespace(ipc)
        limit_system_v(memory_mib)
    linux.join_namespace(users)
    with suppress(OSError):
        linux.join_namespace(ipc)
        os.setresuid(0, 0, 0)
        limit_system_v(memory_mib)
    linux.join_namespace(mounts)
    flags = linux.MS_REMOUNT | MS_NOSUID | MS_NODEV
    linux.mount("tmpfs", "/dev", "tmpfs", flags, _tmpfs_options(memory_mib))
