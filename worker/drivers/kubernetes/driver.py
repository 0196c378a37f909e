"""The `kubernetes` driver: each guest is a pod, and a stopped one is a tar file of what it wrote."""

import asyncio
import os
import time
from contextlib import ExitStack, closing, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import structlog
from asyncssh import SSHClientConnection
from pydantic import BaseModel

from traforetto.common.api.limits import MIB
from traforetto.common.tasks import Tasks
from traforetto.worker.capabilities import Capabilities
from traforetto.worker.drivers import base
from traforetto.worker.drivers.base import GuestSpec, Probe
from traforetto.worker.drivers.kubernetes import manifests, verdicts
from traforetto.worker.drivers.kubernetes.manifests import Document
from traforetto.worker.drivers.kubernetes.packing import copy_packed, pack, unpack
from traforetto.worker.drivers.kubernetes.pod_watch import PodWatch
from traforetto.worker.drivers.kubernetes.settings import KubernetesSettings
from traforetto.worker.drivers.kubernetes.ssh_bridge import SshBridge
from traforetto.worker.drivers.kubernetes.streams import PodStreams
from traforetto.worker.drivers.references import remote_of
from traforetto.worker.errors import DriverError, ImageError
from traforetto.worker.host.durable import remove_for_good, sync_folder
from traforetto.worker.host.trees import file_bytes, remove_tree

if TYPE_CHECKING:
    from traforetto.worker.drivers.kubernetes.api import KubernetesApi

log = structlog.get_logger()
_PROBE_SECONDS = 30
_CLOSING_SECONDS = 2  # nothing says when a node has acted on a label
_TAR_HEADROOM = 1.25


class PodRecord(BaseModel):
    """A guest's `pod.json`, stored before its pod is made. A pod of this worker's that no record names is removed."""

    version: Literal[1] = 1
    pod: str | None = None
    phase: Literal["starting", "running", "stopped"] = "starting"
    restarts: int = 0  # of its container, when it began to run


class KubernetesDriver(base.Driver):
    def __init__(self, settings: KubernetesSettings, folder: Path, instance_id: str) -> None:
        self.capabilities = Capabilities(
            own_kernel=False,
            buffers_output=True,
            can_fork=True,
            can_set_network=bool(settings.kubernetes_network_policies),
            keeps_volumes=True,
            measures_usage=True,
            externally_scheduled=True,
        )
        self._settings = settings
        self._folder = folder / "guests"
        self._instance_id = instance_id
        self._max_packed_bytes = int(settings.kubernetes_disk_mib * MIB * _TAR_HEADROOM)
        self._template: Document = {}
        self._tasks = Tasks()
        self._bridges: dict[str, SshBridge] = {}  # these three by the names of pods
        self._end_reasons: dict[str, str] = {}
        self._networks: dict[str, str] = {}

    async def probe(self) -> Probe:
        if (namespace := self._settings.kubernetes_namespace) is None:
            return Probe(False, "it is off", "set kubernetes_namespace")
        try:
            from traforetto.worker.drivers.kubernetes.api import read_template
        except ImportError:
            return Probe(False, "lightkube is not installed", "install the extra: traforetto[kubernetes]")
        image, policies = self._settings.kubernetes_image, self._settings.kubernetes_network_policies
        try:
            async with asyncio.timeout(_PROBE_SECONDS):
                if (path := self._settings.kubernetes_pod_template) is not None:
                    self._template = await read_template(path)
                size = {"cpu": 1, "memory_mib": 512, "image_version": await self.resolve(image)}
                sample = GuestSpec(guest_id="probe", virtualization="kubernetes", image=image, **size)
                sample_pod = self._pod_for(sample, _new_name("probe"))
                if found := await self._api.obstacle(sample_pod, policies):
                    return found
                for policy in manifests.network_policies() if policies is not False else ():
                    await self._api.apply(policy)
                await self._watch.known()
        except TimeoutError:
            return Probe(False, f"the cluster's API server did not answer in {_PROBE_SECONDS} s")
        except DriverError as error:
            return Probe(False, str(error))
        open_network = "guests reach all that the cluster's pods can; see kubernetes_network_policies"
        if policies is None:
            open_network = f"unless the cluster enforces NetworkPolicy, {open_network}"
        warnings = () if self.capabilities.can_set_network else (open_network,)
        return Probe(True, f"pods in the namespace {namespace} at {self._api.server}", None, warnings, image)

    def is_up(self) -> bool:
        return self._watch.outage is None

    def waiting_for_capacity(self) -> set[str]:
        starting = (one for one, record in self._records.items() if record.phase == "starting")
        pods = {guest_id: self._pod_of(self._records[guest_id]) for guest_id in starting}
        return {guest_id for guest_id, pod in pods.items() if pod and verdicts.lacks_room(pod)}

    async def resolve(self, image: str, permit: base.PullPermit = base.unlimited_pull) -> str:
        """Check the reference. The node pulls the image, so a tag means what that node has."""
        if image == "host" or image.startswith("archive:"):
            raise ImageError(f"{image!r} is for the container driver; name one such as python:3.12-slim")
        return str(remote_of(image, self._settings.kubernetes_registries, "kubernetes_registries"))

    async def start(self, spec: GuestSpec) -> None:
        await self._watch.known()
        record = self._record_of(spec.guest_id)
        pod = self._pod_of(record)
        if record.phase == "stopped" and pod and not verdicts.why_gone(pod):
            name = pod["metadata"]["name"]
            restarts = await self._until_restarted(name, record.restarts)
        else:
            name, restarts = await self._start_new_pod(spec), 0
        if restarts is None:
            raise DriverError(self._end_reasons.get(name, verdicts.DELETED))
        self._end_reasons.pop(name, None)
        await self._commit(spec.guest_id, PodRecord(pod=name, phase="running", restarts=restarts))
        # If it came back after a power cut, the next stop would keep it in place of the pod's newer files.
        await remove_for_good(self._packed(spec.guest_id))

    async def connect(self, spec: GuestSpec) -> SSHClientConnection:
        await self._watch.known()
        record = self._record_of(spec.guest_id)
        if reason := self._why_not_running(record):
            raise DriverError(reason)
        assert record.pod is not None
        if record.pod not in self._bridges:
            self._bridges[record.pod] = SshBridge(PodStreams(self._api, record.pod), self._watch, self._tasks)
        return await self._bridges[record.pod].connect()

    async def stop(self, spec: GuestSpec) -> None:
        """Pack the pod's files and delete it. If they cannot be packed, it is kept with nothing running in it."""
        record = self._record_of(spec.guest_id)
        if record.pod is None or record.phase == "stopped":
            return
        await self._watch.known()
        if record.phase == "running" and not self._packed(spec.guest_id).exists():
            streams = PodStreams(self._api, record.pod)
            with ExitStack() as stack:
                if self._why_not_running(record) is None:
                    # The node then starts the container anew, with its files and nothing that writes to them.
                    killer = stack.enter_context(closing(await streams.start("read -r _; kill -s TERM 1")))
                    await killer.end_input()
                restarts = await self._until_restarted(record.pod, record.restarts)
            if restarts is not None:
                try:
                    await pack(streams, spec, self._packed(spec.guest_id), self._max_packed_bytes)
                except (DriverError, OSError) as error:
                    log.warning("pod_kept", guest_id=spec.guest_id, reason=str(error))
                    return await self._commit(spec.guest_id, record.model_copy(update={"phase": "stopped"}))
        await self._remove_pod(record.pod)
        return await self._commit(spec.guest_id, PodRecord(phase="stopped"))

    async def fork(self, parent: GuestSpec, child: GuestSpec) -> None:
        self._store(child.guest_id, PodRecord(phase="stopped"))
        source, target = self._packed(parent.guest_id), self._packed(child.guest_id)
        if source.exists():
            await copy_packed(source, target)
        elif (pod := self._records[parent.guest_id].pod) is not None:
            await pack(PodStreams(self._api, pod), parent, target, self._max_packed_bytes)

    async def destroy(self, guest_id: str) -> None:
        if (pod := self._record_of(guest_id).pod) is not None:
            await self._remove_pod(pod)
        self._records.pop(guest_id, None)
        await remove_tree(self._folder / guest_id)

    async def set_network(self, spec: GuestSpec, network: Literal["none", "public"]) -> None:
        pod = self._pod_of(self._record_of(spec.guest_id))
        if pod is None or self._networks.get(name := pod["metadata"]["name"]) == network:
            return
        self._networks.pop(name, None)
        await self._api.label(name, {manifests.NETWORK_LABEL: network})
        if network == "none":
            await asyncio.sleep(_CLOSING_SECONDS)
        self._networks[name] = network

    async def drop_claim(self, volume_id: str) -> None:
        await self._api.delete("PersistentVolumeClaim", manifests.claim_name(volume_id))

    async def measure(self, spec: GuestSpec) -> base.ResourceUsage:
        """Measure a pod from inside. Its kills for memory are not counted: only the node knows of those."""
        record = self._record_of(spec.guest_id)
        if record.pod is None or self._why_not_running(record):
            return base.ResourceUsage()
        return await PodStreams(self._api, record.pod).usage()

    async def stored(self, guest_id: str) -> base.GuestDiskUsage:
        return base.GuestDiskUsage(file_bytes([self._packed(guest_id)]))

    async def list(self) -> dict[str, bool]:
        if self._records:
            await self._watch.known()
        return {guest_id: self._why_not_running(record) is None for guest_id, record in self._records.items()}

    async def close(self) -> None:
        for bridge in self._bridges.values():
            bridge.cut()
        await self._tasks.close()
        if "_api" in vars(self):
            await self._api.close()

    @cached_property
    def _api(self) -> "KubernetesApi":
        if self._settings.kubernetes_namespace is None:
            raise DriverError("kubernetes_namespace is not set")
        from traforetto.worker.drivers.kubernetes.api import KubernetesApi

        return KubernetesApi(self._settings.kubernetes_namespace)

    @cached_property
    def _watch(self) -> PodWatch:
        watch = PodWatch(self._api, {manifests.WORKER_LABEL: self._instance_id}, self._on_pod_change)
        self._tasks.keep_running("kubernetes_pods", watch.run)
        return watch

    @cached_property
    def _records(self) -> dict[str, PodRecord]:
        found = {folder.name: PodRecord() for folder in self._folder.glob("*")}
        for guest_id in found:
            with suppress(FileNotFoundError):
                # A power cut can leave it empty while a pod starts.
                text = (self._folder / guest_id / "pod.json").read_bytes() or b"{}"
                found[guest_id] = PodRecord.model_validate_json(text)
        return found

    def _record_of(self, guest_id: str) -> PodRecord:
        return self._records.get(guest_id) or PodRecord()

    def _store(self, guest_id: str, record: PodRecord) -> None:
        (folder := self._folder / guest_id).mkdir(parents=True, exist_ok=True)
        (folder / "pod.new").write_text(record.model_dump_json())
        (folder / "pod.new").rename(folder / "pod.json")
        self._records[guest_id] = record

    async def _commit(self, guest_id: str, record: PodRecord) -> None:
        """Store a record, and bring it to the device. A pod that no record names is removed, with its files."""
        self._store(guest_id, record)
        await sync_folder(self._folder / guest_id, parents=3)

    def _packed(self, guest_id: str) -> Path:
        return self._folder / guest_id / "files.tar"

    def _pod_for(self, spec: GuestSpec, name: str) -> Document:
        return manifests.pod_for(spec, name, self._instance_id, self._settings, self._template)

    def _pod_of(self, record: PodRecord) -> Document | None:
        return None if record.pod is None else self._watch.pods.get(record.pod)

    def _why_not_running(self, record: PodRecord) -> str | None:
        if record.pod is None or record.phase != "running":
            return "it is not running"
        pod = self._pod_of(record)
        return self._end_reasons.get(record.pod) or (
            verdicts.why_ended(pod, record.restarts) if pod else verdicts.DELETED
        )

    def _on_pod_change(self, pod: Document, exists: bool) -> None:
        name, guest_id = pod["metadata"]["name"], pod["metadata"]["labels"].get(manifests.GUEST_LABEL)
        record = self._record_of(guest_id)
        if record.pod != name:
            if exists and "deletionTimestamp" not in pod["metadata"]:
                self._tasks.spawn(self._remove_stray(name), detached=True)
            return
        if not exists:
            self._end_reasons[name] = verdicts.why_gone(pod) or verdicts.DELETED
        if record.phase == "running" and (reason := self._why_not_running(record)):
            self._end_reasons[name] = reason  # the first cause, and not what follows from it
            if name in self._bridges:
                self._bridges.pop(name).cut()

    async def _remove_stray(self, name: str) -> None:
        with suppress(DriverError):  # the next listing finds it again
            await self._remove_pod(name)

    async def _remove_pod(self, name: str) -> None:
        if name in self._bridges:
            self._bridges.pop(name).cut()
        await self._api.delete("Pod", name)
        self._end_reasons.pop(name, None)
        self._networks.pop(name, None)

    async def _start_new_pod(self, spec: GuestSpec) -> str:
        self._store(spec.guest_id, PodRecord(pod=(name := _new_name(spec.guest_id))))
        for claim in spec.claims:
            try:
                await self._api.create(manifests.claim_for(claim, self._settings))
            except verdicts.KubernetesError as error:
                if error.status != 409:
                    raise
        await self._api.create(self._pod_for(spec, name))
        self._networks[name] = "none"
        try:
            await self._until_running(name, spec.image)
            if self._packed(spec.guest_id).exists():
                await unpack(PodStreams(self._api, name), self._packed(spec.guest_id))
        except DriverError:
            # A sandbox that fails to start again stays, and its pod must not.
            await self._remove_stray(name)
            raise
        return name

    async def _until_running(self, name: str, image: str) -> None:
        seconds = self._settings.kubernetes_schedule_seconds
        deadline = time.monotonic() + seconds
        while name not in self._end_reasons:
            if (pod := self._watch.pods.get(name)) is not None:
                if error := verdicts.why_not_started(pod, image):
                    raise error
                if verdicts.is_running(pod):
                    return
                cause = verdicts.why_not_scheduled(pod)
            else:
                cause = self._watch.outage or "the cluster does not show it"
            if cause and time.monotonic() > deadline:
                raise DriverError(f"its pod found no node in {seconds:g} s: {cause}")
            await self._watch.changed()
        raise DriverError(self._end_reasons[name])

    async def _until_restarted(self, name: str, restarts: int) -> int | None:
        """Wait for a pod's container to start again. Returns its new count, or None if it never will."""
        while (pod := self._watch.pods.get(name)) is not None and verdicts.why_gone(pod) is None:
            if verdicts.cannot_restart(pod):
                break
            if verdicts.is_running(pod) and verdicts.restarts_of(pod) > restarts:
                return verdicts.restarts_of(pod)
            await self._watch.changed()
        return None


def _new_name(guest_id: str) -> str:
    """A unique name for a guest's pod, since its last one may still be ending."""
    return f"{guest_id.replace('_', '-')}-{os.urandom(3).hex()}"
