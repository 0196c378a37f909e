"""Keeps a copy of this worker's pods in memory, by listing and watching them on the API server."""

import asyncio
from collections.abc import Callable
from contextlib import aclosing, suppress
from typing import TYPE_CHECKING

import structlog

from traforetto.common.backoff import backoff_seconds
from traforetto.common.tasks import first_to_end
from traforetto.worker.drivers.kubernetes.manifests import Document
from traforetto.worker.drivers.kubernetes.verdicts import KubernetesError
from traforetto.worker.errors import DriverError

if TYPE_CHECKING:
    from traforetto.worker.drivers.kubernetes.api import KubernetesApi

log = structlog.get_logger()
_RELIST_SECONDS = 300
_PING_SECONDS = 5
_EXPIRED = 410


class PodWatch:
    def __init__(
        self, api: "KubernetesApi", labels: dict[str, str], on_change: Callable[[Document, bool], None]
    ) -> None:
        """`on_change` is called with each pod that changes, and whether it still exists."""
        self.pods: dict[str, Document] = {}
        self.outage: str | None = "it has not been asked yet"
        self._api = api
        self._labels = labels
        self._on_change = on_change
        self._listed = False
        self._changed = asyncio.Event()
        self._asked = asyncio.Event()

    async def run(self) -> None:
        failures = 0
        while True:
            try:
                version = await self._list()
                failures = 0
                with suppress(TimeoutError):
                    async with asyncio.timeout(_RELIST_SECONDS):
                        await first_to_end(self._follow(version), self._ping())
            except DriverError as error:
                if not (isinstance(error, KubernetesError) and error.status == _EXPIRED):
                    if self.outage is None:
                        log.warning("kubernetes_unavailable", reason=str(error))
                    self.outage = str(error)
                    self._asked.set()
                failures += 1
                await asyncio.sleep(backoff_seconds(failures, 0.2, 3))

    async def known(self) -> None:
        """Wait for the first listing. Raises if none has succeeded yet."""
        await self._asked.wait()
        if not self._listed:
            raise DriverError(self.outage)

    async def changed(self) -> None:
        """Wait for a pod to change, or for a second."""
        with suppress(TimeoutError):
            async with asyncio.timeout(1):
                await self._changed.wait()

    async def _list(self) -> str:
        pods, version = await self._api.pods(self._labels)
        for name in self.pods.keys() - {pod["metadata"]["name"] for pod in pods}:
            self._note(self.pods[name], exists=False)
        for pod in pods:
            self._note(pod, exists=True)
        if self.outage is not None and self._listed:
            log.info("kubernetes_back")
        self.outage, self._listed = None, True
        self._asked.set()
        return version

    async def _follow(self, version: str) -> None:
        async with aclosing(self._api.changes(self._labels, version)) as changes:
            async for kind, pod in changes:
                if kind != "BOOKMARK":
                    self._note(pod, exists=kind != "DELETED")

    async def _ping(self) -> None:
        """Check that the server responds, since a watch is as silent when it hangs as when nothing changes."""
        while True:
            await asyncio.sleep(_PING_SECONDS)
            if not await self._api.may("create", "pods"):
                raise DriverError("the worker's account may no longer create pods")

    def _note(self, pod: Document, exists: bool) -> None:
        pod["metadata"].pop("managedFields", None)  # over half of it
        if exists:
            self.pods[pod["metadata"]["name"]] = pod
        else:
            self.pods.pop(pod["metadata"]["name"], None)
        self._on_change(pod, exists)
        self._changed.set()
        self._changed.clear()
