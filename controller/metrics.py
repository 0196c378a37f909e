"""The controller's metrics: placements, redirects, and which workers are up."""

import time
from collections import Counter

from traforetto.common.telemetry.instruments import Labels, Telemetry
from traforetto.controller.registry import WorkerRegistry


class ControllerMetrics:
    def __init__(self, telemetry: Telemetry, registry: WorkerRegistry) -> None:
        self._telemetry = telemetry
        self.placement_seconds = telemetry.histogram(
            "controller.placement.duration_seconds", "Time to choose a worker"
        )
        self.no_capacity = telemetry.counter(
            "controller.no_capacity.total", "Creates refused for want of room"
        )

        def liveness() -> list[tuple[float, Labels]]:
            now = time.monotonic()
            workers = list(registry.workers.values())
            return [(int(registry.available(one, now)), {"worker_id": one.worker_id}) for one in workers]

        telemetry.gauge("controller.worker.up", "1 while a known worker reports, else 0", liveness)

    def watch_redirects(self, responses: Counter[int]) -> None:
        responses.setdefault(307, 0)
        self._telemetry.tally(
            "controller.redirects.total",
            "Answers to requests that name a sandbox",
            lambda: [(count, {"status_code": status}) for status, count in list(responses.items())],
        )
