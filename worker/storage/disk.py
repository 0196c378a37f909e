"""Accounts for the state folder's disk space by client, and decides who may take more.

A client may grow while it holds under four times what is free. Alone it thus gets four fifths, and whatever it
does, some is left for the next. Cached images that no guest rests on count as free. Of the inodes, a client may hold
as many as are free.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import TypeVar

from traforetto.common.api.errors import ApiError
from traforetto.common.api.limits import MIB
from traforetto.common.fairness.shares import room_in_share, within_share
from traforetto.common.protocol.heartbeats import DiskReport

NOBODY = ""  # holds warm guests, and the pool's pulls
SHARE_RATIO = 4
_OUTPUT_RATIO = 2  # old output gives way well before its client is refused
_SPARED_OF_FREE = 0.9
LEAST_FREE_BYTES = 1 * MIB
LEAST_FREE_INODES = 100
UNLIMITED_INODES = 2**62  # of a file system that makes them as it needs them

K = TypeVar("K")
ImageId = tuple[str, str]  # a driver's name, and the image's version


class DiskAccount:
    """The disk space of one guest, volume, layer, pull or request body."""

    def __init__(self, ledger: "DiskLedger", client_id: str, image: ImageId | None) -> None:
        self.client_id = client_id
        self.image = image
        self.stored_bytes = 0
        self.promised_bytes = 0  # the part of those that the file system has yet to be asked for
        self.inodes = 0
        self.promised_inodes = 0
        self.output_bytes = 0
        self._ledger = ledger
        self._open = True
        ledger.count(self, 1)

    @property
    def short(self) -> bool:
        """Whether its client is near enough to its share that old output should go."""
        return not self._ledger.within(self.client_id, _OUTPUT_RATIO)

    @property
    def full(self) -> bool:
        return self._ledger.is_full_for(self.client_id)

    def grew(self, change_bytes: int) -> None:
        if self._open:
            self.output_bytes += change_bytes
            self._ledger.add(self.client_id, change_bytes)

    def note(
        self, stored_bytes: int, inodes: int = 0, promised_bytes: int = 0, promised_inodes: int = 0
    ) -> None:
        """Set what it takes. The caller has the ledger recount afterwards."""
        if self._open:
            self._ledger.count(self, -1)
            self.stored_bytes, self.promised_bytes = stored_bytes, promised_bytes
            self.inodes, self.promised_inodes = inodes, promised_inodes
            self._ledger.count(self, 1)

    def measured(self, stored_bytes: int, inodes: int = 0) -> None:
        self.note(stored_bytes, inodes)
        self._ledger.recount()

    def claim(self, stored_bytes: int) -> None:
        """Grow to this size, which is written at once, or raise."""
        self._ledger.check(self.client_id, stored_bytes - self.stored_bytes)
        self.note(stored_bytes, self.inodes)

    def reserve(self, stored_bytes: int, inodes: int = 0) -> None:
        """Set space aside until a copy is measured, or raise. So concurrent copies never count on the same space."""
        self._ledger.recount()
        self._ledger.check(self.client_id, stored_bytes - self.stored_bytes, inodes - self.inodes)
        self.note(stored_bytes, inodes, stored_bytes, inodes)
        self._ledger.recount()

    def give_to(self, client_id: str) -> None:
        self._ledger.count(self, -1)
        self.client_id = client_id
        self._ledger.count(self, 1)

    def close(self) -> None:
        if self._open:
            self._open = False
            self._ledger.count(self, -1)
            self._ledger.recount()


class DiskLedger:
    def __init__(
        self,
        disk_mib: int | None,
        file_system_free: Callable[[], int],
        file_system_inodes: Callable[[], int] = lambda: UNLIMITED_INODES,
    ) -> None:
        """The two functions give the bytes and the inodes that the state folder's file system has free."""
        self.total_bytes = 0
        self.file_system_free_bytes = 0
        self.host_free_bytes = 0  # the same, less what has been promised
        self.free_inodes = 0
        self._file_system_inodes = file_system_inodes
        self._held_inodes: Counter[str] = Counter()
        self._promised_bytes = 0
        self._promised_inodes = 0
        self._disk_mib = disk_mib
        self._file_system_free = file_system_free
        self._held: Counter[str] = Counter()
        self._images_in_use: dict[str, Counter[ImageId]] = {}  # each client's guests, by image
        self._image_sizes: Mapping[ImageId, int] = {}
        self._free = 0
        self._used = 0
        self.recount()

    @property
    def excess_bytes(self) -> int:
        """How much the caches should free."""
        return self._used - self.total_bytes

    def open(self, client_id: str, image: ImageId | None = None) -> DiskAccount:
        return DiskAccount(self, client_id, image)

    def set_images(self, sizes: Mapping[ImageId, int]) -> None:
        self._image_sizes = sizes
        self.recount()

    def in_use(self, image: ImageId) -> bool:
        return any(image in images for images in self._images_in_use.values())

    def within(self, client_id: str, ratio: int = SHARE_RATIO) -> bool:
        return within_share(self._held_by(client_id), self._free, ratio)

    def bytes_left(self, client_id: str) -> int:
        return room_in_share(self._held_by(client_id), self._free, SHARE_RATIO)

    def inodes_left(self, client_id: str) -> int:
        return room_in_share(self._held_inodes[client_id], self.free_inodes, 1)

    def is_full_for(self, client_id: str) -> bool:
        return not self.within(client_id) or not self.inodes_left(client_id)

    @property
    def is_full(self) -> bool:
        return self._free < LEAST_FREE_BYTES or self.free_inodes < LEAST_FREE_INODES

    def check(self, client_id: str, more_bytes: int = 0, more_inodes: int = 0) -> None:
        fits = self.bytes_left(client_id) > more_bytes and self.inodes_left(client_id) > more_inodes
        if fits and not self.is_full:
            return
        self.recount()
        if self.is_full:
            raise ApiError("disk_full", "the worker's disk is full; delete sandboxes, or raise its disk_mib")
        if self.bytes_left(client_id) <= more_bytes:
            wanted = f", and this needs {math.ceil(more_bytes / MIB):,} more" if more_bytes else ""
            raise ApiError(
                "disk_full",
                f"this client's share of the worker's disk is used up: it holds {self._held_by(client_id) // MIB:,} "
                f"of {self.total_bytes // MIB:,} MiB{wanted}; delete sandboxes or files, or raise disk_mib",
            )
        if self.inodes_left(client_id) <= more_inodes:
            wanted = f", and this needs {more_inodes:,} more" if more_inodes > 0 else ""
            raise ApiError(
                "disk_full",
                f"this client's share of the worker's inodes is used up: it holds {self._held_inodes[client_id]:,} "
                f"files with {self.free_inodes:,} free{wanted}; delete sandboxes, images or files",
            )

    def check_host(self) -> None:
        """Raise if the file system itself has no space for a guest to boot. A client's share plays no part."""
        self.recount()
        if self.host_free_bytes < LEAST_FREE_BYTES or self.free_inodes < LEAST_FREE_INODES:
            raise ApiError(
                "disk_full", "the worker's disk is full. Nothing is lost, so try again when it has room"
            )

    def totals(self) -> DiskReport:
        """The report without its list of clients. It changes nothing, so another thread may call it."""
        return DiskReport(total_mib=self.total_bytes // MIB, used_mib=self._used // MIB, full=self.is_full)

    def report(self) -> DiskReport:
        self.recount()  # files go a moment after their account closes
        report = self.totals()
        if not report.full:
            clients = (self._held.keys() | self._images_in_use.keys()) - {NOBODY}
            report.full_for = sorted(client_id for client_id in clients if self.is_full_for(client_id))
        return report

    def recount(self) -> None:
        """Ask the file system what is free. Between calls, that only follows what the accounts report."""
        in_use = {image for images in self._images_in_use.values() for image in images}
        cached = sum(self._image_sizes.values())
        pinned = sum(self._image_sizes.get(image, 0) for image in in_use)
        self.file_system_free_bytes = self._file_system_free()
        self.host_free_bytes = self.file_system_free_bytes - self._promised_bytes
        self.free_inodes = self._file_system_inodes() - self._promised_inodes
        spare = int(max(self.host_free_bytes, 0) * _SPARED_OF_FREE)
        self._used = self._held.total() + cached
        self.total_bytes = self._disk_mib * MIB if self._disk_mib else self._used + spare
        free = self.total_bytes - pinned
        # A quick writer can overshoot its share, and that must not fall on its neighbours.
        for held in sorted(self._held.values(), reverse=True):
            free -= min(held, max(free, 0) * SHARE_RATIO // (SHARE_RATIO + 1))
        self._free = min(free, spare + cached - pinned)

    def add(self, client_id: str, change_bytes: int) -> None:
        _add(self._held, client_id, change_bytes)
        self._free -= change_bytes
        self._used += change_bytes

    def count(self, account: DiskAccount, sign: int) -> None:
        """Add an account to the totals, or with a `sign` of -1 take it out."""
        self.add(account.client_id, sign * (account.stored_bytes + account.output_bytes))
        self._promised_bytes += sign * account.promised_bytes
        self._promised_inodes += sign * account.promised_inodes
        _add(self._held_inodes, account.client_id, sign * account.inodes)
        if account.image is not None:
            images = self._images_in_use.setdefault(account.client_id, Counter())
            _add(images, account.image, sign)
            if not images:
                del self._images_in_use[account.client_id]

    def _held_by(self, client_id: str) -> int:
        images = self._images_in_use.get(client_id, ())
        return self._held[client_id] + sum(self._image_sizes.get(image, 0) for image in images)


def _add(counts: Counter[K], key: K, change: int) -> None:
    counts[key] += change
    if not counts[key]:
        del counts[key]
