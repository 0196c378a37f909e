"""The worker's metrics and spans, with labels whose values are bounded."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

from opentelemetry.trace import Span

from traforetto.common.api.errors import ApiError
from traforetto.common.api.models import Exec, StartType
from traforetto.common.api.nix import is_nix
from traforetto.common.api.storage import SAVED
from traforetto.common.protocol.capacity import Usage
from traforetto.common.protocol.heartbeats import DiskReport
from traforetto.common.protocol.pools import PoolKey, PoolReport
from traforetto.common.telemetry.instruments import Labels, Telemetry
from traforetto.common.telemetry.label_lint import MAX_IMAGE_FAMILIES
from traforetto.worker.drivers.base import GuestSpec


class ImageFamilies:
    """Gives the `image_family` label: an image's name without registry, owner, tag or digest, or else `other`."""

    def __init__(self) -> None:
        self._known: set[str] = set()

    def of(self, image: str, *, admit: bool = False) -> str:
        image = "saved" if image.startswith(SAVED) else image  # its name is its client's own
        image = "nix" if is_nix(image) else image
        name = re.split(r"[:@]", image.partition("@")[0].rpartition("/")[2])[0]
        family = re.sub(r"[^a-z0-9_-]", "_", name.lower())[:32]
        if admit and family and len(self._known) < MAX_IMAGE_FAMILIES:
            self._known.add(family)
        return family if family in self._known else "other"


class WorkerMetrics:
    def __init__(self, telemetry: Telemetry) -> None:
        self._telemetry = telemetry
        self._families = ImageFamilies()
        histogram, counter = telemetry.histogram, telemetry.counter
        self._ready = histogram("worker.sandbox.ready.duration_seconds", "From a create request to ready")
        self._tti = histogram(
            "worker.sandbox.first_exec.tti_seconds", "From a create request to the first exec's start"
        )
        self._exec_start = histogram("worker.exec.start.duration_seconds", "Time to start a command")
        self._exec = histogram("worker.exec.duration_seconds", "From a command's start to its end")
        self._warmup_failures = counter("worker.warmup.failures.total", "Guests that did not become ready")
        self._reconnects = counter("worker.ssh.reconnects.total", "SSH connections that dropped")
        self._hits = counter("worker.warm.hit.total", "Creates that found a ready guest")
        self._misses = counter("worker.warm.miss.total", "Creates that waited for a boot")
        self._auth_failures = counter("worker.auth.failures.total", "Requests refused with 401 or 403")
        self._sandboxes = {
            outcome: counter(f"worker.sandboxes.{outcome}.total", f"Sandboxes {outcome}")
            for outcome in ("created", "deleted", "expired", "failed")
        }

    def span(self, name: str, **attributes: str | int) -> AbstractContextManager[Span]:
        return self._telemetry.span(name, **attributes)

    def watch(
        self,
        total: Usage,
        allocated: Callable[[], Usage],
        disk: Callable[[], DiskReport],
        pools: Callable[[], Sequence[PoolReport]],
    ) -> None:
        def single(name: str, description: str, read: Callable[[], int]) -> None:
            self._telemetry.gauge(name, description, lambda: [(read(), {})])

        def by_key(name: str, description: str, read: Callable[[PoolReport], int]) -> None:
            def readings() -> list[tuple[float, Labels]]:
                sums: Counter[tuple[tuple[str, str | int], ...]] = Counter()
                for pool in pools():
                    sums[tuple(self._labels(pool.key).items())] += read(pool)
                return [(value, dict(labels)) for labels, value in sums.items()] or [(0, {})]

            self._telemetry.gauge(name, description, readings)

        single("worker.cpu.total_cores", "Cores on offer", lambda: total.cpu)
        single("worker.cpu.allocated_cores", "Cores that guests hold", lambda: allocated().cpu)
        single("worker.memory.total_mib", "Memory on offer", lambda: total.memory_mib)
        single("worker.memory.allocated_mib", "Memory that guests hold", lambda: allocated().memory_mib)
        single("worker.disk.total_mib", "Disk on offer", lambda: disk().total_mib)
        single("worker.disk.used_mib", "Disk that sandboxes and images take", lambda: disk().used_mib)
        single("worker.sandboxes.live", "Leased, warm and booting guests", lambda: allocated().live)
        by_key("worker.sandboxes.warm.ready", "Warm guests that are ready", lambda pool: pool.ready)
        by_key("worker.sandboxes.warm.target", "Warm guests that are wanted", lambda pool: pool.target_count)
        by_key(
            "worker.sandboxes.warm.deficit",
            "Warm guests that are wanted and not ready",
            lambda pool: max(pool.target_count - pool.ready, 0),
        )

    def image_resolved(self, image: str) -> None:
        """Let this image take one of the few family labels. Only images that exist can."""
        self._families.of(image, admit=True)

    def sandbox_ready(self, guest: GuestSpec, start_type: StartType, seconds: float) -> None:
        self._ready.record(seconds, self._labels(guest.key, start_type=start_type))
        (self._hits if start_type == "warm" else self._misses).add(self._labels(guest.key))
        self.count_sandbox("created", guest.key)

    def count_sandbox(self, outcome: str, key: PoolKey) -> None:
        self._sandboxes[outcome].add(self._labels(key))

    def first_exec(self, guest: GuestSpec, start_type: StartType, seconds: float) -> None:
        self._tti.record(seconds, self._labels(guest.key, start_type=start_type))

    def exec_started(self, guest: GuestSpec, seconds: float) -> None:
        self._exec_start.record(seconds, {**self._telemetry.labels, "virtualization": guest.virtualization})

    def exec_ended(self, guest: GuestSpec, ended: Exec, seconds: float) -> None:
        if ended.timed_out or ended.state == "failed":
            result = "timeout" if ended.timed_out else "failed"
        else:
            result = "ok" if ended.exit_code == 0 else "nonzero"
        labels = {**self._telemetry.labels, "virtualization": guest.virtualization, "result": result}
        self._exec.record(seconds, labels)

    def warmup_failed(self, key: PoolKey, reason: str) -> None:
        self._warmup_failures.add(self._labels(key, reason=reason))

    def ssh_dropped(self, key: PoolKey) -> None:
        self._reconnects.add(self._labels(key))

    def refused(self, error: ApiError) -> None:
        if error.status in (401, 403) and error.code != "permission_denied":
            labels = {**self._telemetry.labels, "reason": error.code, "status_code": error.status}
            self._auth_failures.add(labels)

    def _labels(self, key: PoolKey, **more: str) -> Labels:
        family = self._families.of(key.image)
        return {
            **self._telemetry.labels,
            "virtualization": key.virtualization,
            "cpu": key.cpu,
            "image_family": family,
            **more,
        }
