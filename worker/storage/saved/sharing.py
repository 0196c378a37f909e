"""Pushes saved images to the fleet's registry, and pulls them. Each client has one repository there."""

import asyncio
import hashlib
import json
import secrets
import threading
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import TypeVar

import httpx

from traforetto.common.api.storage import Reference
from traforetto.common.auth.origins import is_loopback
from traforetto.common.protocol.inventories import ImageReport
from traforetto.worker.drivers.base import IN_LAYERS, OWN_HOST
from traforetto.worker.drivers.container.images.skopeo import architecture
from traforetto.worker.drivers.oci_config import from_oci
from traforetto.worker.errors import ImageError
from traforetto.worker.host.trees import file_bytes, remove_tree
from traforetto.worker.settings import HostSettings
from traforetto.worker.storage.database import WorkerStore
from traforetto.worker.storage.disk import DiskAccount, DiskLedger
from traforetto.worker.storage.saved import manifests
from traforetto.worker.storage.saved.layers import Layers
from traforetto.worker.storage.saved.manifests import VERSION_TAG, RegistryImage
from traforetto.worker.storage.saved.records import Blob, ImageRecord
from traforetto.worker.storage.saved.repository import HttpClients, Repository, digest_of

T = TypeVar("T")
_WATCH_SECONDS = 0.1
_REMEMBERED = 4096


class RegistrySync:
    def __init__(
        self, settings: HostSettings, scratch: Path, layers: Layers, ledger: DiskLedger, store: WorkerStore
    ) -> None:
        assert settings.image_registry is not None
        self._closed_by_network = settings.image_registry_closed_by_network
        scheme, _, self._prefix = settings.image_registry.partition("://")
        host = self._prefix.partition("/")[0]
        origin = f"{scheme}://{'registry-1.docker.io' if host == 'docker.io' else host}"
        self._clients = HttpClients(trust_env=not is_loopback(httpx.URL(origin).host) or scheme == "https")
        self._scratch = scratch
        self._layers = layers
        self._ledger = ledger
        self._store = store
        self._repository_named = lru_cache(_REMEMBERED)(partial(Repository, self._clients, origin))
        self._read_version = lru_cache(_REMEMBERED)(_read_tag)  # a version never changes

    def close(self) -> None:
        self._clients.close()

    async def push(self, record: ImageRecord) -> None:
        """Push the image and set its digest. The name moves last, so a kill leaves the old image or the new."""
        repository, store = self._repository(record.client_id), self._layers.stores[record.virtualization]
        if not self._closed_by_network:
            await asyncio.to_thread(repository.check_private)
        blobs = []
        if record.base not in (OWN_HOST, IN_LAYERS):
            key = f"pushed {record.virtualization} {record.base}"
            known = Blob.model_validate_json(text) if (text := self._store.metadata(key, "")) else None
            blobs.append(await self._push_blob(record, known, partial(store.export_base, record.layers[-1])))
            self._store.set_metadata(key, blobs[0].model_dump_json())
        for layer in (self._layers.records[layer_id] for layer_id in record.layers):
            export = partial(store.export_layer, layer.layer_id)
            blobs.append(await self._push_blob(record, layer.blob, export))
            self._layers.note_blob(layer, blobs[-1])
        config = await asyncio.to_thread(repository.put_document, manifests.config_of(record, blobs))
        types = [store.base_type, *[store.layer_type] * (len(blobs) - 1)]
        manifest = manifests.manifest_of(record, config, blobs, types)
        record.digest = digest_of(manifest)
        record.pushed_to = f"{repository.name}@{record.digest}"
        for tag in (VERSION_TAG + record.digest.partition(":")[2], record.name):
            await asyncio.to_thread(repository.put_manifest, tag, manifest)

    async def find(self, client_id: str, reference: Reference) -> tuple[ImageRecord, RegistryImage] | None:
        """Look an image up in the registry. The record has no layers until `pull`."""
        repository = self._repository(client_id)
        try:
            pushed = await asyncio.to_thread(_read_tag, repository, reference.digest or reference.name)
        except LookupError:
            return None
        if pushed.about.name != reference.name or reference.digest not in (None, pushed.digest):
            return None
        config = json.loads(await asyncio.to_thread(repository.document, pushed.config))
        record = ImageRecord(
            **pushed.report(repository.name, reference.digest is None).model_dump(),
            **pushed.about.model_dump(include={"base", "base_image", "build_key"}),
            client_id=client_id,
            layers=[],
            config=from_oci(config["config"]),
        )
        return record, pushed

    async def pull(self, step: ExitStack, record: ImageRecord, pushed: RegistryImage) -> None:
        """Fetch the layers that are not here, and add all to the record. `step` holds them."""
        if (wanted := pushed.about.architecture) != architecture():
            raise ImageError(f"it was saved on {wanted[:100]}, and this worker is {architecture()}")
        client_id, layers = record.client_id, self._layers
        for blob in pushed.layers:
            if (layer_id := layers.with_blob(client_id, record.layers, record.base, blob)) is not None:
                layers.hold_for(step, [layer_id])
            else:
                fill = partial(self._pull_layer, record, blob)
                made = await layers.make(
                    step, client_id, record.virtualization, record.base, record.layers, blob.size, fill
                )
                layers.note_blob(made, blob)
                layer_id = made.layer_id
            record.layers.append(layer_id)

    async def versions(self, client_id: str) -> list[ImageReport]:
        return await asyncio.to_thread(self._list, self._repository(client_id))

    async def delete(self, client_id: str, reference: Reference) -> list[ImageReport]:
        """Delete one version or all of a name, and return those that went."""
        doomed = [
            one for one in await self.versions(client_id) if reference in (one.reference, (one.name, None))
        ]
        for version in sorted(doomed, key=lambda version: version.latest):
            await asyncio.to_thread(self._repository(client_id).delete_manifest, version.digest)
        return doomed

    def _repository(self, client_id: str) -> Repository:
        owner = hashlib.sha256(client_id.encode(errors="surrogatepass")).hexdigest()[:32]
        return self._repository_named(f"{self._prefix}/saved-{owner}")

    def _list(self, repository: Repository) -> list[ImageReport]:
        found: dict[str, ImageReport] = {}
        for tag in repository.tags():
            read = self._read_version if tag.startswith(VERSION_TAG) else _read_tag
            with suppress(LookupError):
                pushed = read(repository, tag)
                report = found.setdefault(pushed.digest, pushed.report(repository.name, False))
                report.latest |= tag == report.name
        return list(found.values())

    async def _push_blob(
        self, record: ImageRecord, known: Blob | None, export: Callable[[Path], Awaitable[None]]
    ) -> Blob:
        repository = self._repository(record.client_id)
        if known is not None and await asyncio.to_thread(repository.has, known):
            return known
        async with self._file_for(record.client_id) as (file, account):
            exporting = asyncio.ensure_future(export(file))
            try:
                while not exporting.done():
                    # A sparse file has its full size in a tar file.
                    await asyncio.wait([exporting], timeout=_WATCH_SECONDS)
                    if (size := file_bytes(file.parent.iterdir())) > account.stored_bytes:
                        account.claim(size)
                exporting.result()
            finally:
                exporting.cancel()
                await asyncio.gather(exporting, return_exceptions=True)
            return await _in_thread(partial(repository.put_file, file))

    async def _pull_layer(self, record: ImageRecord, blob: Blob, layer_id: str) -> None:
        async with self._file_for(record.client_id) as (file, account):
            account.claim(blob.size)
            await _in_thread(partial(self._repository(record.client_id).get_file, blob, file))
            await self._layers.stores[record.virtualization].import_layer(
                layer_id, file, record.base, record.layers
            )

    @asynccontextmanager
    async def _file_for(self, client_id: str) -> AsyncIterator[tuple[Path, DiskAccount]]:
        (folder := self._scratch / secrets.token_hex(8)).mkdir(0o700, parents=True)
        with closing(self._ledger.open(client_id)) as account:
            try:
                yield folder / "blob", account
            finally:
                await remove_tree(folder)


def _read_tag(repository: Repository, tag: str) -> RegistryImage:
    content = repository.manifest(tag)
    if not content or (pushed := manifests.read_manifest(content)) is None:
        raise LookupError(tag)
    return pushed


async def _in_thread(transfer: Callable[[threading.Event], T]) -> T:
    given_up = threading.Event()
    try:
        return await asyncio.to_thread(transfer, given_up)
    finally:
        given_up.set()
