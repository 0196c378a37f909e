"""The routes for a client's saved images. They merge the catalog with what a worker finds in the OCI registry."""

import asyncio
import time
from collections.abc import Iterable
from typing import NamedTuple

from cachetools import FIFOCache

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError
from traforetto.common.api.storage import ImageList, Reference, SavedImage
from traforetto.common.http.gate import Call
from traforetto.common.protocol import inventories
from traforetto.common.protocol.inventories import FoundImages, ImageLookup, ImageReport, SavePermit
from traforetto.common.tasks import Tasks
from traforetto.controller.catalog import ClientInventory
from traforetto.controller.fan_out import FanOut
from traforetto.controller.fleet import Fleet
from traforetto.controller.registry import WorkerEntry

_FRESH_SECONDS = 30  # only what is done to the registry from outside can go unseen for that long
_MAX_CACHED_LOOKUPS = 10_000
_LOOK_UP_SECONDS = 25
_COPY_SERVES_SECONDS = 3
_LIST_SECONDS = 100


class _CachedLookup(NamedTuple):
    image: ImageReport | None
    inventory: ClientInventory  # what the workers had when it was asked
    asked_at: float
    from_registry: bool  # or it was down, and this is a worker's copy


class ImageRoutes:
    def __init__(self, fleet: Fleet, fan_out: FanOut, tasks: Tasks) -> None:
        self._fleet = fleet
        self._catalog = fleet.catalog
        self._guard = fleet.guard
        self._fan_out = fan_out
        self._tasks = tasks
        self._cache = FIFOCache[tuple[str, Reference], _CachedLookup](_MAX_CACHED_LOOKUPS)
        self._last_stamp = 0

    async def resolve(self, call: Call, reference: Reference) -> ImageReport | None:
        """Find the version that a reference means now. Raises if a worker that is away could have a newer one."""
        await self._fleet.wait_until_known()
        client_id = call.caller.client_id
        found = self._catalog.of(client_id).find(reference)
        if reference.is_step:
            return found
        if found and reference.digest and not found.pulled:
            self._guard.check_not_deleted(found)
            return found
        result = await self._pushed(call, reference)
        found = self._catalog.of(client_id).find(reference)
        if result is not None and found and found.pulled:
            found = None  # a cached copy may have been deleted while its worker was away
        pushed = result and result.image
        stamp = found.stamp if found else 0
        if pushed and pushed.stamp > stamp and pushed.digest not in self._catalog.deleted:
            found = pushed
            stamp = pushed.stamp
        if found is None or reference.digest is None:
            with_registry = result is not None and result.from_registry
            self._guard.check_image(client_id, reference.name, stamp, with_registry=with_registry)
        return found

    async def list_images(self, call: Call) -> ImageList:
        await self._fleet.wait_until_known()
        client_id, pushed = call.caller.client_id, []
        worker = self._with_registry()
        self._guard.check_image_list(client_id, with_registry=worker is not None)
        if worker is not None:
            async with call.budget.scans:
                lookup = ImageLookup(client_id=client_id)
                pushed = (await self._ask(worker, inventories.LIST_IMAGES_PATH, lookup)).images
        inventory = self._catalog.of(client_id)
        held = [one.report for one in inventory.images.values() if not one.report.reference.is_step]
        held = [one for one in held if not one.pulled or worker is None]
        newest_held = [one for one in held if inventory.find(Reference(one.name)) is one]
        current = [one for one in (*pushed, *newest_held) if one.latest]
        latest = {one.name: one.digest for one in sorted(current, key=lambda one: one.stamp)}
        versions = sorted(
            {one.digest: one for one in (*pushed, *held)}.values(), key=lambda one: (one.name, -one.stamp)
        )
        return ImageList(images=[one.describe(latest.get(one.name) == one.digest) for one in versions])

    async def get_image(self, call: Call) -> SavedImage:
        client_id, reference = call.caller.client_id, _reference_in(call)
        if (image := await self.resolve(call, reference)) is None:
            raise _not_found(call)
        held = self._catalog.of(client_id).images.get(image.digest)
        holders = self._fleet.reporting(held.workers if held else ())
        if reference.is_step:
            holders = [one for one in holders if not one.draining]
            if not holders:
                raise _not_found(call)  # no build could start from it, so it has to run the step again
        worker = next(iter(holders), None) or (self._with_registry() if image.pushed_to else None)
        if worker is None:
            raise self._unreachable(image, held.workers if held else self._fleet.with_registry)
        lookup = ImageLookup(client_id=client_id, name=image.name, digest=image.digest, in_registry=True)
        async with call.budget.look_ups:
            details = (await self._ask(worker, inventories.SHOW_IMAGE_PATH, lookup)).details
        if details is None:
            raise _not_found(call)
        current = await self.resolve(call, Reference(image.name)) if reference.digest else image
        return details.model_copy(update={"latest": current is not None and current.digest == image.digest})

    async def delete_image(self, call: Call) -> None:
        await self._fleet.wait_until_known()
        client_id, reference = call.caller.client_id, _reference_in(call)
        lookup = ImageLookup(client_id=client_id, name=reference.name, digest=reference.digest)
        lookups: dict[WorkerEntry, ImageLookup] = {}
        if not reference.is_step:
            if (worker := self._with_registry()) is not None:
                lookups[worker] = lookup.model_copy(update={"in_registry": True})
            if reference.digest is None or not self._catalog.of(client_id).find(reference):
                self._guard.check_image(client_id, reference.name, 0, with_registry=bool(lookups))
        for held in self._catalog.of(client_id).images.values():
            if reference in (held.report.reference, (held.report.name, None)):
                # A worker that has only a copy of what the registry has is told when it comes back.
                holders = self._fleet.reporting(held.workers)
                if not holders and not (held.report.pushed_to and lookups):
                    raise self._unreachable(held.report, held.workers)
                lookups |= {holder: lookup for holder in holders if holder not in lookups}
        gone: list[ImageReport] = []
        async with call.budget.scans:
            for worker, its_lookup in lookups.items():
                gone += (await self._ask(worker, inventories.DELETE_IMAGE_PATH, its_lookup)).images
                self._catalog.note_deleted(client_id, (image.digest for image in gone))
        position = self._fleet.members.roster.position
        taken_from_away = self._guard.note_image_deleted(client_id, reference, gone)
        if self._fleet.members.roster.position > position:
            await self._fan_out.confirm_roster(_LIST_SECONDS)
        if not gone and not taken_from_away:
            raise _not_found(call)

    def permit(self, worker: WorkerEntry, request: inventories.SaveRequest) -> SavePermit:
        """Give a save its stamp, which goes into the roster first: the worker may leave as soon as it has saved."""
        client_id, name = request.client_id, request.name
        inventory, max_mib = self._catalog.of(client_id), self._fleet.config.max_storage_mib(client_id)
        before = max(
            inventory.newest[name].stamp if name in inventory.newest else 0,
            self._guard.newest_stamp(client_id, name),
        )
        self._last_stamp = max(time.time_ns() // 1000, self._last_stamp + 1, before + 1)
        if not Reference(name).is_step:
            with self._fleet.members.editing_names(worker, client_id) as names:
                names.saving[name] = self._last_stamp
        if max_mib is None:
            return SavePermit(stamp=self._last_stamp)
        elsewhere = sum(inventory.image_bytes.values()) - inventory.image_bytes.get(request.worker_id, 0)
        elsewhere += self._guard.unlisted_usage(client_id)[1]
        max_bytes = (max_mib - inventory.volume_mib) * limits.MIB - elsewhere
        return SavePermit(stamp=self._last_stamp, max_bytes=max_bytes)

    async def _pushed(self, call: Call, reference: Reference) -> _CachedLookup | None:
        """Look an image up in the registry, through a cache that holds until the client's images change."""
        client_id = call.caller.client_id
        known = self._cache.get((client_id, reference))
        being_saved = any(
            reference.name in one.saving for one in self._fleet.members.names_of(client_id).values()
        )
        if known is None or known.inventory is not self._catalog.of(client_id) or being_saved:
            async with call.budget.look_ups:
                return await self._look_up(client_id, reference)
        if time.monotonic() - known.asked_at > _FRESH_SECONDS:
            self._cache[client_id, reference] = known._replace(asked_at=time.monotonic())
            self._tasks.spawn(self._look_up(client_id, reference), detached=True)
        return known

    async def _look_up(self, client_id: str, reference: Reference) -> _CachedLookup | None:
        """Have a worker look an image up in the registry. Returns None if no present worker has a registry."""
        if (worker := self._with_registry()) is None:
            return None
        inventory, asked_at = self._catalog.of(client_id), time.monotonic()
        name, digest = reference
        lookup = ImageLookup(
            client_id=client_id, name=name, digest=digest, in_registry=True, skip_copies=True
        )
        copy = inventory.find(reference) if digest else inventory.newest.get(name)
        if copy and not digest and copy.stamp < self._guard.newest_pushed(client_id, name):
            copy = None
        try:
            async with asyncio.timeout(_COPY_SERVES_SECONDS if copy else None):
                found = (await self._ask(worker, inventories.SHOW_IMAGE_PATH, lookup)).images
            result = _CachedLookup(next(iter(found), None), inventory, asked_at, from_registry=True)
        except (ApiError, TimeoutError):
            if copy is None:
                raise
            # What the workers have serves while the registry is down.
            result = _CachedLookup(copy if copy.pulled else None, inventory, asked_at, from_registry=False)
        self._cache.pop((client_id, reference), None)
        if result.image or copy:
            self._cache[client_id, reference] = result
        return result

    def _unreachable(self, image: ImageReport, worker_ids: Iterable[str]) -> ApiError:
        if hostnames := self._fleet.hostnames(worker_ids):
            return self._guard.away(hostnames, f"has the image {image.name!r}")
        return self._fleet.registry.unavailable("no worker with an image_registry is reporting")

    def _with_registry(self) -> WorkerEntry | None:
        """The worker with a registry that reported last, and so is the least likely to have just died."""
        workers = self._fleet.reporting(self._fleet.with_registry)
        return max(workers, key=lambda worker: worker.reported_at, default=None)

    async def _ask(self, worker: WorkerEntry, path: str, lookup: ImageLookup) -> FoundImages:
        seconds = _LOOK_UP_SECONDS if path == inventories.SHOW_IMAGE_PATH else _LIST_SECONDS
        return await self._fan_out.ask_one(worker, path, lookup, FoundImages, seconds)


def _reference_in(call: Call) -> Reference:
    if (reference := Reference.parse(call.path["image"])) is None:
        raise _not_found(call)
    return reference


def _not_found(call: Call) -> ApiError:
    return ApiError(
        "image_not_found", f"you have no saved image {call.path['image'][:250]!r}; GET /images lists them"
    )
