"""Who takes how much of the state folder, and who may take more.

A client may grow while it holds under four times what is free. Alone it thus gets four fifths, and whatever it
does, some is left for the next. Cached images that no guest rests on count as free.
"""

from collections import Counter
from collections.abc import Callable, Mapping

from traforetto.common.errors import ApiError
from traforetto.common.fleet import DiskReport
from traforetto.common.limits import MIB
from traforetto.common.shares import room_in_share, within_share

NOBODY = ""  # holds warm guests, and the pool's pulls
SHARE_RATIO = 4
_OUTPUT_RATIO = 2  # old output gives way well before its client is refused
_SPARED_OF_FREE = 0.9
_LEAST_FREE_BYTES = 1 * MIB

ImageId = tuple[str, str]  # a driver's name, and the image's version


class DiskAccount:
    """What one guest, pull or request body takes."""

    def __init__(self, ledger: "DiskLedger", client_id: str, image: ImageId | None) -> None:
        self.client_id = client_id
        self.image = image
        self.stored_bytes = 0
        self.output_bytes = 0
        self._ledger = ledger
        self._open = True
        ledger.count(self, 1)

    @property
    def short(self) -> bool:
        return not self._ledger.within(self.client_id, _OUTPUT_RATIO)

    @property
    def full(self) -> bool:
        return not self._ledger.within(self.client_id)

    def grew(self, change_bytes: int) -> None:
        if self._open:
            self.output_bytes += change_bytes
            self._ledger.add(self.client_id, change_bytes)

    def measured(self, stored_bytes: int) -> None:
        if self._open:
            self._ledger.add(self.client_id, stored_bytes - self.stored_bytes)
            self.stored_bytes = stored_bytes
            self._ledger.recount()

    def claim(self, stored_bytes: int) -> None:
        """Grow to this size, or raise."""
        self._ledger.check(self.client_id, stored_bytes - self.stored_bytes)
        self._ledger.add(self.client_id, stored_bytes - self.stored_bytes)
        self.stored_bytes = stored_bytes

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
    def __init__(self, disk_mib: int | None, file_system_free: Callable[[], int]) -> None:
        self.total_bytes = 0
        self._disk_mib = disk_mib
        self._file_system_free = file_system_free
        self._held: Counter[str] = Counter()
        self._resting_on: dict[str, Counter[ImageId]] = {}  # each client's guests, by image
        self._image_sizes: Mapping[ImageId, int] = {}
        self._free = 0
        self._used = 0
        self.recount()

    @property
    def excess_bytes(self) -> int:
        """What the caches should give up."""
        return self._used - self.total_bytes

    def open(self, client_id: str, image: ImageId | None = None) -> DiskAccount:
        return DiskAccount(self, client_id, image)

    def set_images(self, sizes: Mapping[ImageId, int]) -> None:
        self._image_sizes = sizes
        self.recount()

    def in_use(self, image: ImageId) -> bool:
        return any(image in images for images in self._resting_on.values())

    def within(self, client_id: str, ratio: int = SHARE_RATIO) -> bool:
        return within_share(self._held_by(client_id), self._free, ratio)

    def room(self, client_id: str) -> int:
        return room_in_share(self._held_by(client_id), self._free, SHARE_RATIO)

    def check(self, client_id: str, more_bytes: int = 0) -> None:
        if self._free < _LEAST_FREE_BYTES or not self.room(client_id) > more_bytes:
            self.recount()
            if self._free < _LEAST_FREE_BYTES:
                raise ApiError(
                    "disk_full", "the worker's disk is full; delete sandboxes, or raise its disk_mib"
                )
            if not self.room(client_id) > more_bytes:
                raise self.refusal(client_id, more_bytes)

    def refusal(self, client_id: str, more_bytes: int = 0) -> ApiError:
        wanted = f", and this needs {-(-more_bytes // MIB):,} more" if more_bytes else ""
        return ApiError(
            "disk_full",
            f"this client's share of the worker's disk is used up: it holds {self._held_by(client_id) // MIB:,} "
            f"of {self.total_bytes // MIB:,} MiB{wanted}; delete sandboxes or files, or raise disk_mib",
        )

    def totals(self) -> DiskReport:
        """Changes nothing, so another thread may call it."""
        full = self._free < _LEAST_FREE_BYTES
        return DiskReport(total_mib=self.total_bytes // MIB, used_mib=self._used // MIB, full=full)

    def report(self) -> DiskReport:
        self.recount()  # files go a moment after their account closes
        report = self.totals()
        if not report.full:
            clients = (self._held.keys() | self._resting_on.keys()) - {NOBODY}
            report.full_for = sorted(client_id for client_id in clients if not self.within(client_id))
        return report

    def recount(self) -> None:
        """Between calls, what is free only follows the changes that the accounts report."""
        in_use = {image for images in self._resting_on.values() for image in images}
        cached = sum(self._image_sizes.values())
        pinned = sum(self._image_sizes.get(image, 0) for image in in_use)
        spare = int(self._file_system_free() * _SPARED_OF_FREE)
        self._used = self._held.total() + cached
        self.total_bytes = self._disk_mib * MIB if self._disk_mib else self._used + spare
        free = self.total_bytes - pinned
        # A quick writer can overshoot its share, and that must not fall on its neighbours.
        for held in sorted(self._held.values(), reverse=True):
            free -= min(held, max(free, 0) * SHARE_RATIO // (SHARE_RATIO + 1))
        self._free = min(free, spare + cached - pinned)

    def add(self, client_id: str, change_bytes: int) -> None:
        """For accounts."""
        self._held[client_id] += change_bytes
        if not self._held[client_id]:
            del self._held[client_id]
        self._free -= change_bytes
        self._used += change_bytes

    def count(self, account: DiskAccount, sign: int) -> None:
        """For accounts."""
        self.add(account.client_id, sign * (account.stored_bytes + account.output_bytes))
        if account.image is not None:
            images = self._resting_on.setdefault(account.client_id, Counter())
            images[account.image] += sign
            if not images[account.image]:
                del images[account.image]
            if not images:
                del self._resting_on[account.client_id]

    def _held_by(self, client_id: str) -> int:
        images = self._resting_on.get(client_id, ())
        return self._held[client_id] + sum(self._image_sizes.get(image, 0) for image in images)
