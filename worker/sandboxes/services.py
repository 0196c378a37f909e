"""What every sandbox uses."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Protocol

from traforetto.common.fairness.budgets import Budgets
from traforetto.common.tasks import Tasks
from traforetto.worker.exec.registry import ExecServices
from traforetto.worker.metrics import WorkerMetrics
from traforetto.worker.preview_site import PreviewSite
from traforetto.worker.sandboxes.store import WorkerStore


class Events(Protocol):
    def publish(self, kind: str, data: Mapping[str, object]) -> None:
        """For the operator's webhooks."""

    def settle(self, sandbox_id: str) -> None:
        """This id holds no room here, and never will again."""


@dataclass(frozen=True)
class SandboxServices:
    worker_id: str
    worker_url: str
    output_folder: Path
    default_network: Literal["none", "public"]
    preview_site: PreviewSite | None
    most_streams: int
    idle_after_seconds: float
    keepalive_seconds: float
    store: WorkerStore
    events: Events
    budgets: Budgets
    tasks: Tasks
    metrics: WorkerMetrics
    execs: ExecServices
