"""Sets the size limit of each mounted disk image to what its client, and the host, can spare.

An image takes space from the host only as it is written to, so together they promise more than there is. A guest must
meet its limit before the host is full: a write that the host refuses later has already been acknowledged.
"""

import asyncio
import shutil
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple
from weakref import WeakKeyDictionary

from traforetto.common.api.limits import KIB, MIB
from traforetto.common.tasks import Tasks
from traforetto.worker.host.disk_image import (
    TIGHT_BYTES,
    DiskUsage,
    MountedImage,
    allocate_journal,
    spare_part,
)
from traforetto.worker.storage.ballast import Ballast
from traforetto.worker.storage.disk import DiskAccount, DiskLedger

_REWRITING_BYTES = 1 * MIB  # of what a client with no share left deletes, so that it can still replace a file
_SAFE_FREE_BYTES = 8 * MIB
_FLUSHING_BYTES = 128 * KIB  # what a flush needs beside the data


class ImageInUse(NamedTuple):
    image: MountedImage
    account: DiskAccount
    size_bytes: int


class ImageLimits:
    def __init__(self, ledger: DiskLedger, ballast: Ballast, tasks: Tasks) -> None:
        self._ballast = ballast
        self._ledger = ledger
        self._tasks = tasks
        self._flushed_at: WeakKeyDictionary[MountedImage, DiskUsage] = WeakKeyDictionary()
        self._flushing: dict[MountedImage, asyncio.Task[None]] = {}

    def apply_to_all(self, disks: Sequence[ImageInUse]) -> None:
        self.apply(disks, len(disks))
        if disks:
            promised_bytes = sum(disk.account.promised_bytes for disk in disks)
            spare_bytes = spare_part(self._writable_bytes())
            self._ballast.follow(promised_bytes, self._ledger.file_system_free_bytes, spare_bytes)

    def apply(self, disks: Sequence[ImageInUse], count: int) -> None:
        """Measure these images and set their limits. `count` is how many are in use in all. It waits for no device."""
        tight = self._ledger.host_free_bytes < TIGHT_BYTES
        usages = [disk.image.usage() for disk in disks]
        dirty = [disk.image.dirty_bytes() if tight else 0 for disk in disks]
        for disk, usage, dirty_bytes in zip(disks, usages, dirty, strict=True):
            disk.account.note(usage.total_bytes, promised_bytes=max(usage.unbacked_bytes, dirty_bytes))
        self._ledger.recount()
        host_free, all_dirty_bytes = self._ledger.host_free_bytes, sum(dirty)
        # On a tight host, all but the spare part of what is left is divided between the images.
        writable = self._writable_bytes()
        each = max(writable - TIGHT_BYTES, (writable - spare_part(writable)) // max(count, 1))
        for disk, usage, dirty_bytes in zip(disks, usages, dirty, strict=True):
            share = max(
                self._ledger.bytes_left(disk.account.client_id), min(usage.free_bytes, _REWRITING_BYTES)
            )
            disk.image.limit(min(disk.size_bytes, usage.used_bytes + min(share, each)))
            changed = self._flushed_at.get(disk.image) != usage._replace(free_bytes=0)
            # A flush that the host refused would do harm. So on a full one, only data is worth the risk, if it fits.
            fits = self._ledger.file_system_free_bytes > all_dirty_bytes + _FLUSHING_BYTES
            if tight and ((dirty_bytes and fits) or (changed and host_free > _SAFE_FREE_BYTES)):
                self._flushed_at[disk.image] = usage._replace(free_bytes=0)
                self.flush_soon(disk.image)

    def _writable_bytes(self) -> int:
        """What the host could still take once all images were flushed, with the ballast where it is."""
        return max(self._ledger.host_free_bytes - self._ballast.standing_in_bytes, 0)

    def flush_soon(self, image: MountedImage) -> None:
        """Take from the host the space for what the image has accepted, before something else does."""

        def flush() -> None:
            with suppress(OSError):  # it was closed meanwhile, or the guest will be told at its own fsync
                # The ledger's figure may be old by the time that this thread runs.
                if image.dirty_bytes() + _FLUSHING_BYTES < shutil.disk_usage(image.path.parent).free:
                    image.flush()
                if _SAFE_FREE_BYTES < self._ledger.host_free_bytes < TIGHT_BYTES:
                    allocate_journal(image.path)

        if image not in self._flushing:
            self._flushing[image] = self._tasks.spawn(asyncio.to_thread(flush), detached=True)
            self._flushing[image].add_done_callback(lambda _: self._flushing.pop(image))
