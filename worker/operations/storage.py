"""Operations on storage: snapshots, and the controller's requests about saved images and volumes."""

from dataclasses import dataclass
from fnmatch import fnmatchcase

from traforetto.common.api.errors import ApiError, volume_in_use
from traforetto.common.api.storage import SAVED, STEP, SandboxImage, SavedImage, SnapshotRequest
from traforetto.common.http.gate import Call
from traforetto.common.protocol import inventories
from traforetto.worker.drivers.steps import driver_step
from traforetto.worker.fleet.heartbeat import Heartbeats
from traforetto.worker.fleet.name_claims import NameClaims
from traforetto.worker.pool.supply import GuestSupply
from traforetto.worker.sandboxes.lifecycle import Lifecycle
from traforetto.worker.sandboxes.registry import SandboxRegistry
from traforetto.worker.settings import WorkerSettings
from traforetto.worker.storage.saved.images import Snapshot


@dataclass(eq=False, repr=False)
class StorageOperations:
    """A change waits for a heartbeat, since the caller's next request may rest on it."""

    _settings: WorkerSettings
    _sandboxes: SandboxRegistry
    _supply: GuestSupply
    _claims: NameClaims
    _heartbeats: Heartbeats

    async def create_snapshot(self, call: Call, request: SnapshotRequest) -> SavedImage:
        lifecycle = self._sandboxes.get(call.sandbox_id)
        guest, name = lifecycle.sandbox.guest, request.name or f"{STEP}{request.build_key}"
        client_id = lifecycle.sandbox.record.client_id
        call.caller.check_owns(client_id, "an image")
        if not guest.capabilities.can_save:
            others = "container, qemu and cloud-hypervisor ones can"
            raise ApiError("unsupported", f"{guest.spec.virtualization} sandboxes cannot be saved; {others}")
        if not any(fnmatchcase(SAVED + name, pattern) for pattern in self._settings.allowed_images):
            raise ApiError(
                "unsupported", "this worker could not start the image: its allowed_images lacks saved:*"
            )
        async with (
            self._supply.saved.turn_to_save(client_id, name),
            call.budget.saves,
            self._claims.writing(client_id, name) as permit,
        ):
            return await self._save(call, lifecycle, request, permit)

    async def get_sandbox_image(self, call: Call) -> SandboxImage:
        sandbox = self._sandboxes.get(call.sandbox_id).sandbox
        spec = sandbox.guest.spec
        async with self._supply.guests.driver_step("read the image"):
            config = sandbox.guest.image_config()
        version = spec.image.partition("@")[2] if spec.saved else spec.image_version
        return SandboxImage(image=sandbox.record.image_asked or spec.image, version=version, config=config)

    async def show_held_image(self, lookup: inventories.ImageLookup) -> inventories.FoundImages:
        return await self._supply.saved.show(lookup)

    async def list_pushed_images(self, lookup: inventories.ImageLookup) -> inventories.FoundImages:
        sharing = self._supply.saved.sharing
        return inventories.FoundImages(images=await sharing.versions(lookup.client_id) if sharing else [])

    async def delete_held_image(self, lookup: inventories.ImageLookup) -> inventories.FoundImages:
        gone = await self._supply.saved.delete(lookup)
        await self._heartbeats.flush(surely=True)
        return gone

    async def make_volume(self, lookup: inventories.VolumeLookup) -> inventories.VolumeReport:
        async with (
            self._claims.writing(lookup.client_id, lookup.name, lookup.size_mib),
            self._supply.guests.driver_step("make the volume"),
        ):
            claim = self._settings.uses_kubernetes
            volume = await self._supply.volumes.make(lookup.client_id, lookup.name, lookup.size_mib, claim)
        return volume.report()

    async def measure_volume(self, lookup: inventories.VolumeLookup) -> inventories.VolumeReport:
        async with self._supply.guests.driver_step("measure the volume"):
            volume = await self._supply.volumes.get(lookup.client_id, lookup.name)
            await volume.measure()
        return volume.report()

    async def delete_held_volume(self, lookup: inventories.VolumeLookup) -> inventories.VolumeReport:
        async with self._supply.guests.driver_step("delete the volume"):
            volume = await self._supply.volumes.get(lookup.client_id, lookup.name)
            own = [one for one in self._sandboxes.reports() if one.client_id == lookup.client_id]
            if users := [one.sandbox_id for one in own if lookup.name in one.volumes]:
                raise volume_in_use(lookup.name, users)
            if volume.record.claim:
                await self._supply.guests.drivers["kubernetes"].drop_claim(volume.record.volume_id)
            await self._supply.volumes.delete(volume)
        await self._heartbeats.flush(surely=True)
        return volume.report()

    async def _save(
        self, call: Call, lifecycle: Lifecycle, request: SnapshotRequest, permit: inventories.SavePermit
    ) -> SavedImage:
        guest, client_id = lifecycle.sandbox.guest, lifecycle.sandbox.record.client_id
        async with call.budget.background_scan():
            stored = await self._supply.guests.disk_watch.measure(guest)
        changed_bytes, files = (stored.total_bytes - stored.unsaved_bytes, stored.files) if stored else (0, 0)
        with lifecycle.sandbox.in_use():
            async with driver_step("save the sandbox", self._settings.pull_timeout_seconds):
                config, max_layers = guest.image_config(), guest.capabilities.max_layers
                snapshot = Snapshot(
                    client_id, guest.spec, config, changed_bytes, files, lifecycle.save_layer, max_layers
                )
                return (await self._supply.saved.save(snapshot, request, permit)).details()
