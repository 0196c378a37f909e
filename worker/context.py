"""The things that every part of a worker uses."""

from dataclasses import dataclass

from traforetto.common.tasks import Tasks
from traforetto.common.telemetry import Telemetry
from traforetto.worker.metrics import WorkerMetrics
from traforetto.worker.news import News
from traforetto.worker.settings import WorkerSettings
from traforetto.worker.store import Store


@dataclass(frozen=True)
class WorkerContext:
    worker_id: str
    url: str
    settings: WorkerSettings
    store: Store
    tasks: Tasks
    news: News
    telemetry: Telemetry
    metrics: WorkerMetrics
