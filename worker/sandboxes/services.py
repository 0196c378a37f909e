"""The worker's settings and shared objects, which every sandbox is given."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from traforetto.common.fairness.budgets import Budgets
from traforetto.common.tasks import Tasks
from traforetto.worker.exec.registry import ExecServices
from traforetto.worker.metrics import WorkerMetrics
from traforetto.worker.preview_site import PreviewSite
from traforetto.worker.sandboxes.store import WorkerStore
from traforetto.worker.settings import WorkerSettings


class Events(Protocol):
    def publish(self, kind: str, data: Mapping[str, object]) -> None:
        """Queue an event for the operator's webhooks."""

    def settle(self, sandbox_id: str) -> None:
        """Tell the controller that this id holds no capacity here, and never will again."""


@dataclass(frozen=True)
class SandboxServices:
    worker_id: str
    worker_url: str
    settings: WorkerSettings
    preview_site: PreviewSite | None
    store: WorkerStore
    events: Events
    budgets: Budgets
    tasks: Tasks
    metrics: WorkerMetrics
    execs: ExecServices

    @property
    def output_folder(self) -> Path:
        return self.settings.state_dir / "output"
