"""Boot snapshots: a fresh QEMU guest is restored from one, in place of a full boot.

The first guest of an image and size pauses before it has keys or a client, and is saved then. So no process
runs for a snapshot's sake, and the draft lies in that guest's folder and goes with it.

The file has QEMU's stream of the memory, the guest's disk, a footer and a checksum. It is a cache and is never
flushed, since whatever a power cut leaves of it fails the checksum.
"""

import asyncio
import hashlib
import os
import shutil
import struct
import zlib
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

import psutil
import structlog
from asyncssh import SSHClientConnection

from traforetto.common.api.limits import MIB
from traforetto.worker.drivers.base import CachedImage, GuestSpec
from traforetto.worker.drivers.vm.qemu.emulator import Emulator
from traforetto.worker.drivers.vm.qemu.machine import QemuMachine
from traforetto.worker.drivers.vm.qemu.monitor import Monitor
from traforetto.worker.drivers.vm.shared.disks import BASE, DISK
from traforetto.worker.drivers.vm.shared.images import read_image
from traforetto.worker.errors import DriverError
from traforetto.worker.host.durable import put_in_place
from traforetto.worker.host.trees import file_bytes

log = structlog.get_logger()

MAX_MEMORY_MIB = 8192  # QEMU visits every page to save or load it, even an unused one
MAX_SNAPSHOTS = 8
_MIN_FREE_BYTES = 1024 * MIB
_RESTORE_SECONDS = 120
_MAX_FAILURES = 3  # in a row; restoring does not work on this host then, and only costs time
_DRAFT = "snapshot.part"
_FOOTER = struct.Struct("<32sQ")  # the machine's fingerprint, and the disk's size
_CHECKSUM_BYTES = 4  # of all before them
_MAX_DISK_BYTES = 64 * MIB


class BootSnapshots:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._being_made: set[Path] = set()
        self._failures: Counter[Path] = Counter()

    async def restore(
        self, machine: QemuMachine, emulator: Emulator, spec: GuestSpec
    ) -> SSHClientConnection | None:
        """Start a guest from its snapshot. None if that cannot be done; the machine may then have lost its disk."""
        path, disk, draft = self._path(spec), machine.folder / DISK, machine.folder / _DRAFT
        if not path.exists():
            return None
        try:
            with path.open("rb", buffering=0) as file:
                os.utime(path)
                fingerprint = fingerprint_of(machine, emulator, spec)
                draft.write_bytes(await asyncio.to_thread(checked_disk, file, fingerprint))
                await put_in_place(draft, disk)
                async with asyncio.timeout(_RESTORE_SECONDS):
                    connection = await machine.restore(emulator, spec, file)
        except (DriverError, OSError) as error:
            log.warning("boot_snapshot_dropped", snapshot=path.name, reason=str(error) or "its guest hung")
            self._failures[path] += path.exists()  # guests that fail together count once
            for stale in (path, disk, draft):
                stale.unlink(missing_ok=True)
            return None
        del self._failures[path]
        return connection

    async def boot(self, machine: QemuMachine, emulator: Emulator, spec: GuestSpec) -> SSHClientConnection:
        """A full boot of a fresh disk, which leaves a snapshot."""
        take = partial(self._take, machine.folder, fingerprint_of(machine, emulator, spec), self._path(spec))
        return await machine.boot_with_pause(emulator, spec, take)

    def cached(self) -> list[CachedImage]:
        """The snapshots, least recently used first. No guest rests on one, so any may be evicted."""
        found = []
        for path in self._folder.glob("*"):
            with suppress(FileNotFoundError):
                found.append(CachedImage(path.name, file_bytes([path]), path.stat().st_mtime))
        return sorted(found, key=lambda snapshot: snapshot.used_at)

    def evict(self, name: str) -> None:
        (self._folder / name).unlink(missing_ok=True)

    def keep_only(self, image_versions: Collection[str]) -> None:
        for path in list(self._folder.glob("*")):
            if path.name.partition("-")[0] not in image_versions:
                path.unlink(missing_ok=True)

    async def _take(self, guest: Path, fingerprint: bytes, path: Path, monitor: Monitor) -> None:
        """Save a paused guest as the snapshot. A failure is only logged, and the caller resumes the guest."""
        if path.exists() or path in self._being_made or self._failures[path] >= _MAX_FAILURES:
            return
        draft = guest / _DRAFT
        self._being_made.add(path)
        try:
            if shutil.disk_usage(guest).free < _MIN_FREE_BYTES:
                raise DriverError("the disk is nearly full")
            await monitor.execute("stop")
            draft.touch(0o600)
            with draft.open("wb") as file:
                if failure := await monitor.write_memory(file):
                    raise DriverError(failure)
            await asyncio.to_thread(seal, draft, guest / DISK, fingerprint)
            self._folder.mkdir(0o700, exist_ok=True)
            draft.replace(path)
            for oldest in self.cached()[:-MAX_SNAPSHOTS]:
                self.evict(oldest.version)
        except (DriverError, OSError) as error:
            log.warning("boot_snapshot_not_made", snapshot=path.name, reason=str(error))
        finally:
            self._being_made.remove(path)
            draft.unlink(missing_ok=True)

    def _path(self, spec: GuestSpec) -> Path:
        return self._folder / f"{spec.image_version}-{spec.cpu}-{spec.memory_mib}"


def fingerprint_of(machine: QemuMachine, emulator: Emulator, spec: GuestSpec) -> bytes:
    program = os.stat(emulator.program)  # it can be upgraded under a running worker
    inputs = (
        (emulator.release, program.st_size, program.st_mtime_ns),
        read_image(machine.folder / BASE).version,
        machine.arguments(spec),
        # A native guest has seen the host's processor, which can be another after the host has booted.
        None if machine.hardware.accelerator == "tcg" else psutil.boot_time(),
    )
    return hashlib.sha256(repr(inputs).encode()).digest()


def seal(path: Path, disk: Path, fingerprint: bytes) -> None:
    """Append the disk, the footer and the checksum to a file that has the memory."""
    if disk.stat().st_size > _MAX_DISK_BYTES:
        raise DriverError(f"the guest wrote over {_MAX_DISK_BYTES // MIB} MiB before it paused")
    with path.open("r+b") as file:
        file.seek(0, os.SEEK_END)
        disk_bytes = file.write(disk.read_bytes())
        file.write(_FOOTER.pack(fingerprint, disk_bytes))
        file.flush()
        file.write(_checksum(file, file.tell()))


def checked_disk(file: BinaryIO, fingerprint: bytes) -> bytes:
    """The disk in a snapshot. Raises unless that is whole and from this very machine. The file's position stays."""
    end = os.fstat(file.fileno()).st_size - _CHECKSUM_BYTES
    if end < _FOOTER.size or os.pread(file.fileno(), _CHECKSUM_BYTES, end) != _checksum(file, end):
        raise DriverError("it is damaged")
    end -= _FOOTER.size
    made_on, disk_bytes = _FOOTER.unpack(os.pread(file.fileno(), _FOOTER.size, end))
    if made_on != fingerprint:
        raise DriverError("it is stale")
    return os.pread(file.fileno(), disk_bytes, end - disk_bytes)


def _checksum(file: BinaryIO, end: int) -> bytes:
    checksum = 0
    for start in range(0, end, MIB):
        checksum = zlib.crc32(os.pread(file.fileno(), min(MIB, end - start), start), checksum)
    return checksum.to_bytes(_CHECKSUM_BYTES)
