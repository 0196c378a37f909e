"""Measures what guests and their volumes store, and holds them to their limits.

A disk image is measured at every check, and has a hard limit. A folder has to be walked, which waits until the host's
file system has grown by enough to matter to it. Writes to one that is over its limit are then refused.
"""

import asyncio
import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import structlog

from traforetto.common.api.limits import KIB, MIB
from traforetto.common.tasks import Tasks
from traforetto.worker.drivers.base import FullFolders, GuestDiskUsage
from traforetto.worker.errors import DriverError
from traforetto.worker.host.disk_image import TIGHT_BYTES, MountedImage
from traforetto.worker.pool.guest import Guest
from traforetto.worker.storage.ballast import Ballast
from traforetto.worker.storage.disk import UNLIMITED_INODES, DiskLedger
from traforetto.worker.storage.disk_images import ImageInUse, ImageLimits
from traforetto.worker.storage.volumes import LocalVolume

log = structlog.get_logger()

_CHECK_SECONDS = 0.25
_TIGHT_CHECK_SECONDS = 0.05
_TIGHT_INODES = 200_000
_FULL_SECONDS = 0.5  # between walks of a full folder, to see that it has space again
_LONGEST_UNMEASURED_SECONDS = 300
_SHARED_VOLUME_SECONDS = 1  # its file system is not the one that is watched
_OVERRUN_BYTES = 64 * MIB
_INODE_BYTES = 4 * KIB  # what a file counts as towards that
_CLIENTS_AT_ONCE = 4


class DiskAmount(NamedTuple):
    """An amount of the host's file system."""

    size_bytes: int
    inodes: int


class FileSystem(NamedTuple):
    used: DiskAmount
    free_bytes: int
    free_inodes: int


def file_system_of(folder: Path) -> FileSystem:
    """What the folder's file system has used and free. One that cannot be asked counts as full."""
    try:
        stats = os.statvfs(folder)
    except OSError:
        return FileSystem(DiskAmount(0, 0), 0, 0)
    used = DiskAmount((stats.f_blocks - stats.f_bfree) * stats.f_frsize, stats.f_files - stats.f_ffree)
    return FileSystem(
        used, stats.f_bavail * stats.f_frsize, stats.f_favail if stats.f_files else UNLIMITED_INODES
    )


@dataclass
class _Watched:
    walked_at: float | None  # None while a walk is owed
    growth: DiskAmount  # of the whole file system, until then
    full: FullFolders | None = None
    least_bytes: int | None = None  # that the full folders have held since their writes were refused


class DiskWatch:
    def __init__(self, state_dir: Path, ledger: DiskLedger, tasks: Tasks) -> None:
        self._ledger = ledger
        self._state_dir = state_dir
        self._tasks = tasks
        self._limits = ImageLimits(ledger, Ballast(state_dir, ledger, tasks), tasks)
        self._watched: dict[Guest, _Watched] = {}
        self._volume_images: dict[LocalVolume, MountedImage] = {}  # those that watched guests can write to
        self._measuring: dict[str, asyncio.Task[None]] = {}
        self._turns = asyncio.Semaphore(_CLIENTS_AT_ONCE)
        self._last_used = file_system_of(state_dir).used
        self._growth = DiskAmount(0, 0)

    @property
    def seconds_between_checks(self) -> float:
        tight = self._ledger.host_free_bytes < TIGHT_BYTES or self._ledger.free_inodes < _TIGHT_INODES
        return _TIGHT_CHECK_SECONDS if tight and self._watched else _CHECK_SECONDS

    def watch(self, guest: Guest, *, empty: bool = False) -> None:
        """Start to measure and limit a guest that can write from now on."""
        watched = self._watched.setdefault(guest, _Watched(None, self._growth))
        watched.walked_at = time.monotonic() if empty else None
        self.limit_images_of(guest)

    def forget(self, guest: Guest) -> None:
        self._watched.pop(guest, None)

    async def mount(self, guest: Guest, volume: LocalVolume, path: str, read_only: bool) -> None:
        """Give a running guest a volume, with its limit in force before any command can write to it."""
        if read_only or not guest.capabilities.limits_writes:
            await guest.mount(volume, path, read_only)
            return
        self._watched.setdefault(guest, _Watched(None, self._growth))
        guest.volumes.add(volume)
        await self._open_volume_images(guest)
        self.limit_images_of(guest)
        await guest.mount(volume, path, read_only)
        await self._enforce(guest, anew=True)

    async def measure(self, guest: Guest) -> GuestDiskUsage | None:
        """Measure the guest's disk now, and update its account. None if the driver cannot say."""
        try:
            stored = await guest.driver.stored(guest.spec.guest_id)
        except (DriverError, OSError) as error:
            log.warning("disk_not_measured", guest_id=guest.spec.guest_id, reason=str(error))
            return None
        guest.disk.measured(stored.total_bytes, stored.inodes)
        self.limit_images_of(guest)
        return stored

    async def come_to_rest(self, guest: Guest) -> None:
        """Stop watching a guest that has stopped or hibernated, and measure it a last time."""
        self.forget(guest)
        if (image := guest.disk_image) is not None:
            self._limits.flush_soon(image)
        async with guest.ssh.budget.scans:
            await self.measure(guest)
        self.measure_volumes_soon(guest)

    def measure_volumes_soon(self, guest: Guest) -> None:
        async def measure() -> None:
            async with guest.ssh.budget.scans:
                await self._measure_volumes(guest)

        if guest.volumes:
            self._tasks.spawn(measure(), detached=True)

    def check(self) -> None:
        """Update the images' limits, and start the walks that are due. Each client's run in a task of their own."""
        used, now = file_system_of(self._state_dir).used, time.monotonic()
        steps = zip(self._growth, used, self._last_used, strict=True)
        self._growth = DiskAmount(*(total + max(new - old, 0) for total, new, old in steps))
        self._last_used = used
        for volume in self._volume_images.keys() - {one for guest in self._watched for one in guest.volumes}:
            self._limits.flush_soon(self._volume_images.pop(volume))
        images = list(dict.fromkeys(image for guest in self._watched for image in self._images_of(guest)))
        self._limits.apply_to_all(images)
        self._measuring = {client: task for client, task in self._measuring.items() if not task.done()}
        due: dict[str, list[Guest]] = {}
        for guest, watched in self._watched.items():
            if guest.disk.client_id not in self._measuring and self._is_due(guest, watched, now):
                due.setdefault(guest.disk.client_id, []).append(guest)
        for client_id, guests in due.items():
            self._measuring[client_id] = self._tasks.spawn(self._measure_all(guests), detached=True)

    def check_host(self) -> None:
        """Raise if the host has no space for a guest to boot."""
        if self._ledger.host_free_bytes < TIGHT_BYTES:
            self.check()  # or what images have flushed since the last check would count twice
        self._ledger.check_host()

    def _images_of(self, guest: Guest) -> list[ImageInUse]:
        images = [
            ImageInUse(self._volume_images[volume], volume.account, volume.size_bytes)
            for volume in guest.volumes
            if volume in self._volume_images and volume.account is not None
        ]
        if (image := guest.disk_image) is not None:
            images.append(ImageInUse(image, guest.disk, guest.driver.disk_limit_bytes))
        return images

    def limit_images_of(self, guest: Guest) -> None:
        """Set the limits of the guest's disk images now, without waiting for the next check."""
        if guest in self._watched:
            self._limits.apply(self._images_of(guest), len(self._watched) + len(self._volume_images))

    async def _open_volume_images(self, guest: Guest) -> None:
        for volume in list(guest.volumes):
            if volume.record.image and volume not in self._volume_images:
                self._volume_images.setdefault(volume, await asyncio.to_thread(MountedImage, volume.source))

    def _is_due(self, guest: Guest, watched: _Watched, now: float) -> bool:
        if watched.walked_at is None:
            return True
        # Its client's other guests can also use up the share, or fill a volume.
        if watched.full is not None or self._full_folders(guest) is not None:
            return now - watched.walked_at > _FULL_SECONDS
        if any(
            self._volume_is_due(volume, guest, now) for volume in guest.volumes if not volume.record.image
        ):
            return True
        if guest.disk_image is not None:
            return False
        free = (
            guest.driver.disk_limit_bytes - guest.disk.stored_bytes
            if guest.capabilities.limits_writes
            else None
        )
        overdue = now - watched.walked_at > _LONGEST_UNMEASURED_SECONDS
        return overdue or self._may_have_filled(guest, watched.growth, free)

    def _volume_is_due(self, volume: LocalVolume, guest: Guest, now: float) -> bool:
        if volume.store.shared:
            return now - volume.measured_at > _SHARED_VOLUME_SECONDS
        return volume.growth is None or self._may_have_filled(
            guest, DiskAmount(*volume.growth), volume.free_bytes
        )

    def _may_have_filled(self, guest: Guest, since: DiskAmount, own_free: int | None) -> bool:
        """Whether the file system has grown by enough to take a folder past its own limit, or near its client's."""
        client_id, grown = guest.disk.client_id, self._growth.size_bytes - since.size_bytes
        return (
            (own_free is not None and grown > own_free)
            or grown > self._ledger.bytes_left(client_id) // 2
            or self._growth.inodes - since.inodes > self._ledger.inodes_left(client_id) // 2
        )

    async def _measure_volumes(self, guest: Guest) -> None:
        for volume in list(guest.volumes):
            volume.growth = self._growth
            await volume.measure()

    async def _measure_all(self, guests: list[Guest]) -> None:
        """Measure each guest. Unless the disk is tight, then rest as long again, to take at most half a core."""
        took = 0.0
        for guest in guests:
            async with self._turns:
                began = time.monotonic()
                try:
                    await self._take_reading(guest)
                except (DriverError, OSError) as error:
                    log.warning("disk_not_limited", guest_id=guest.spec.guest_id, reason=str(error))
                took += time.monotonic() - began
        await asyncio.sleep(took if self.seconds_between_checks == _CHECK_SECONDS else took / 4)

    async def _take_reading(self, guest: Guest) -> None:
        if (watched := self._watched.get(guest)) is None:
            return
        was_full, watched.growth, watched.walked_at = watched.full, self._growth, time.monotonic()
        await self._open_volume_images(guest)
        await self.measure(guest)
        await self._measure_volumes(guest)
        await self._enforce(guest)
        if was_full and watched.full == was_full and self._has_overrun(guest, watched, was_full):
            log.warning("disk_overrun", guest_id=guest.spec.guest_id)
            guest.driver.report_overrun(guest.spec.guest_id)

    def _has_overrun(self, guest: Guest, watched: _Watched, full: FullFolders) -> bool:
        """Whether folders have grown though writes to them are refused, as they do through a mapping."""
        held = sum(
            one.used_bytes + one.files * _INODE_BYTES for one in guest.volumes if one.source in full.volumes
        )
        if full.disk:
            held += guest.disk.stored_bytes + guest.disk.inodes * _INODE_BYTES
        least = held if watched.least_bytes is None else min(held, watched.least_bytes)
        overrun = held > least + _OVERRUN_BYTES
        watched.least_bytes = held if overrun else least
        return overrun

    def _full_folders(self, guest: Guest) -> FullFolders | None:
        if not guest.capabilities.limits_writes:
            return None
        no_share = guest.disk.full
        disk = guest.disk_image is None and (
            no_share or guest.disk.stored_bytes > guest.driver.disk_limit_bytes
        )
        volumes = frozenset(
            volume.source
            for volume in guest.volumes
            if not volume.record.image and (volume.free_bytes < 0 or (no_share and not volume.store.shared))
        )
        return FullFolders(disk, volumes) if disk or volumes else None

    async def _enforce(self, guest: Guest, *, anew: bool = False) -> None:
        """Refuse writes to the guest's full folders. The guard reads mounts only as it starts, hence `anew`."""
        if not guest.capabilities.limits_writes:
            return
        async with guest.write_limit_lock:
            if (watched := self._watched.get(guest)) is None:
                return  # it came to rest meanwhile
            guest_id, full = guest.spec.guest_id, self._full_folders(guest)
            if anew:
                await guest.driver.refuse_writes(guest_id, None)
            await guest.driver.refuse_writes(guest_id, full)
            if full != watched.full:
                log.warning("disk_over_budget" if full else "disk_within_budget", guest_id=guest_id)
                watched.full, watched.least_bytes = full, None
