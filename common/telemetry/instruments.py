"""`Telemetry`, which holds one service's metrics and traces. Nothing is global, since `dev` runs two in a process."""

import asyncio
import contextvars
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager

import structlog
from opentelemetry import metrics, trace
from opentelemetry.exporter.prometheus import PrometheusMetricReader
from opentelemetry.metrics import CallbackOptions, Observation
from opentelemetry.sdk.metrics import AlwaysOffExemplarFilter, MeterProvider
from opentelemetry.sdk.metrics.export import MetricReader, PeriodicExportingMetricReader
from opentelemetry.sdk.resources import OTELResourceDetector, Resource
from prometheus_client import CollectorRegistry, generate_latest

from traforetto.common.telemetry import otel_variables

log = structlog.get_logger()

Labels = Mapping[str, str | int]
Readings = Callable[[], Iterable[tuple[float, Labels]]]

SECONDS_BUCKETS = (
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5,
    1, 2.5, 5, 10, 20, 30, 45, 60, 90, 120, 300, 900, 3600,
)  # fmt: skip
_LAST_EXPORT_SECONDS = 2
_BATCH_SECONDS = 0.25


class Counter:
    """Plain totals that the SDK reads when it collects, since its own counters are slow beside a warm start."""

    def __init__(self) -> None:
        # It starts with a series at 0, so that the first event shows as a rise of the sum.
        self._totals: dict[frozenset[tuple[str, str | int]], int] = {frozenset(): 0}

    def add(self, labels: Labels, amount: int = 1) -> None:
        series = frozenset(labels.items())
        self._totals[series] = self._totals.get(series, 0) + amount

    def readings(self) -> list[tuple[float, Labels]]:
        return [(total, dict(series)) for series, total in dict(self._totals).items()]


class Histogram:
    """Hands its values to the SDK in batches, which keeps the SDK's work off the path of a create and an exec."""

    def __init__(self, histogram: metrics.Histogram) -> None:
        self._histogram = histogram
        self._batch: list[tuple[float, Labels]] = []

    def record(self, value: float, labels: Labels) -> None:
        if not self._batch:
            asyncio.get_running_loop().call_later(_BATCH_SECONDS, self.flush, context=contextvars.Context())
        self._batch.append((value, labels))

    def flush(self) -> None:
        batch, self._batch = self._batch, []
        for value, labels in batch:
            self._histogram.record(value, labels)


class Telemetry:
    def __init__(self, service: str, auth_mode: str, worker_id: str | None = None) -> None:
        self.log_fields: dict[str, str | None] = {"auth_mode": auth_mode, "worker_id": worker_id}
        self.labels: Labels = {"worker_id": worker_id} if worker_id else {}
        structlog.contextvars.bind_contextvars(**self.log_fields)
        otel_variables.drop_unusable_variables()
        # The SDK raises on import if a variable is bad.
        from traforetto.common.telemetry.tracing import Tracing

        identity = {"service.name": f"traforetto-{service}", "service.instance.id": worker_id or service}
        resource = Resource.create(identity).merge(OTELResourceDetector().detect())
        self._tracing = Tracing(resource, *otel_variables.sampling())
        self.traced = self._tracing.traced
        self._histograms: list[Histogram] = []
        self._registry = CollectorRegistry()
        page = PrometheusMetricReader(
            disable_target_info=True, scope_info_enabled=False, registry=self._registry
        )
        readers: list[MetricReader] = [page]
        self._start_exports(readers)
        self._metrics = MeterProvider(readers, resource, AlwaysOffExemplarFilter(), shutdown_on_exit=False)
        self._meter = self._metrics.get_meter("traforetto")
        production = int(auth_mode == "production")
        self.gauge("service.auth.mode", "1 in production mode, else 0", lambda: [(production, {})])

    def span(self, name: str, **attributes: str | int) -> AbstractContextManager[trace.Span]:
        return self._tracing.span(name, attributes)

    def counter(self, name: str, description: str) -> Counter:
        counter = Counter()
        self.tally(name, description, counter.readings)
        return counter

    def histogram(self, name: str, description: str) -> Histogram:
        histogram = self._meter.create_histogram(
            name, description=description, explicit_bucket_boundaries_advisory=SECONDS_BUCKETS
        )
        self._histograms.append(Histogram(histogram))
        return self._histograms[-1]

    def gauge(self, name: str, description: str, read: Readings) -> None:
        """Register a gauge. The exporter's thread calls `read` too, so it must copy what it walks."""
        self._meter.create_observable_gauge(name, [self._observer(read)], description=description)

    def tally(self, name: str, description: str, read: Readings) -> None:
        """Register a counter whose totals the caller keeps."""
        self._meter.create_observable_counter(name, [self._observer(read)], description=description)

    def prometheus_page(self) -> bytes:
        self._flush()
        return generate_latest(self._registry)

    def close(self) -> None:
        """Export what is left, without waiting out the SDK's retries on a dead collector."""
        self._flush()
        deadline = time.monotonic() + _LAST_EXPORT_SECONDS
        providers = (self._tracing.provider, self._metrics)
        closing = [threading.Thread(target=part.shutdown, daemon=True) for part in providers]
        for thread in closing:
            thread.start()
        for thread in closing:
            thread.join(max(deadline - time.monotonic(), 0))

    def _flush(self) -> None:
        for histogram in self._histograms:
            histogram.flush()

    def _start_exports(self, readers: list[MetricReader]) -> None:
        try:
            if otel_variables.exports("METRICS"):
                from opentelemetry.exporter.otlp.proto.http.metric_exporter import OTLPMetricExporter

                readers.append(PeriodicExportingMetricReader(OTLPMetricExporter()))
            if otel_variables.exports("TRACES"):
                self._tracing.start_exporting()
        except (ValueError, RuntimeError) as error:
            log.warning("otel_export_off", reason=str(error), fix="check the OTEL_* variables")

    def _observer(self, read: Readings) -> Callable[[CallbackOptions], list[Observation]]:
        return lambda options: [Observation(value, {**self.labels, **labels}) for value, labels in read()]


def current_traceparent() -> str | None:
    span = trace.get_current_span().get_span_context()
    if not span.is_valid:
        return None
    return f"00-{span.trace_id:032x}-{span.span_id:016x}-{span.trace_flags:02x}"
