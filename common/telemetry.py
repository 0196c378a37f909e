"""One service's traces and metrics. Nothing is global, since `dev` runs two services in a process."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager

from opentelemetry import trace
from opentelemetry.exporter.prometheus import PrometheusMetricReader
from opentelemetry.instrumentation.starlette import StarletteInstrumentor
from opentelemetry.metrics import CallbackOptions, Counter, Histogram, NoOpMeterProvider, Observation
from opentelemetry.sdk.metrics import AlwaysOffExemplarFilter, MeterProvider
from opentelemetry.sdk.metrics.export import MetricReader, PeriodicExportingMetricReader
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.sdk.trace.sampling import ParentBasedTraceIdRatio
from prometheus_client import CollectorRegistry, generate_latest
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.errors import ApiError

Labels = Mapping[str, str | int]
Readings = Callable[[], Iterable[tuple[float, Labels]]]

TRACE_RATIO = 0.10
SECONDS_BUCKETS = (
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5,
    1, 2.5, 5, 10, 20, 30, 45, 60, 90, 120, 300, 900, 3600,
)  # fmt: skip


class Telemetry:
    def __init__(self, service: str, auth_mode: str, worker_id: str | None = None) -> None:
        self.log_fields: dict[str, str | None] = {"auth_mode": auth_mode, "worker_id": worker_id}
        self.labels: Labels = {"worker_id": worker_id} if worker_id else {}
        name = os.environ.get("OTEL_SERVICE_NAME", f"traforetto-{service}")
        resource = Resource.create({"service.name": name, "service.instance.id": worker_id or service})

        sampler = None if "OTEL_TRACES_SAMPLER" in os.environ else ParentBasedTraceIdRatio(TRACE_RATIO)
        self._traces = TracerProvider(sampler, resource, shutdown_on_exit=False)
        self._registry = CollectorRegistry()
        readers: list[MetricReader] = [
            PrometheusMetricReader(
                disable_target_info=True, scope_info_enabled=False, registry=self._registry
            )
        ]
        if _exports("TRACES"):
            from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter

            self._traces.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
        if _exports("METRICS"):
            from opentelemetry.exporter.otlp.proto.http.metric_exporter import OTLPMetricExporter

            readers.append(PeriodicExportingMetricReader(OTLPMetricExporter()))
        self._metrics = MeterProvider(readers, resource, AlwaysOffExemplarFilter(), shutdown_on_exit=False)
        self._tracer = self._traces.get_tracer("traforetto")
        self._meter = self._metrics.get_meter("traforetto")
        production = int(auth_mode == "production")
        self.gauge("service.auth.mode", "1 in production mode, else 0", lambda: [(production, {})])

    def instrument(self, app: Starlette) -> None:
        # The instrumentation's own metrics carry paths as labels, so they are dropped.
        StarletteInstrumentor.instrument_app(
            app, tracer_provider=self._traces, meter_provider=NoOpMeterProvider()
        )
        # It would also open a span for every chunk and frame, and has no argument against that.
        app.user_middleware[0].kwargs["exclude_spans"] = ["receive", "send"]

    @contextmanager
    def span(self, name: str, **attributes: str | int) -> Iterator[trace.Span]:
        """A failure is recorded by its code alone: its message may quote a guest or a caller."""
        with self._tracer.start_as_current_span(
            name, attributes=attributes, record_exception=False, set_status_on_exception=False
        ) as span:
            try:
                yield span
            except Exception as error:
                code = error.code if isinstance(error, ApiError) else type(error).__name__
                span.set_status(trace.StatusCode.ERROR, code)
                raise

    def counter(self, name: str, description: str) -> Counter:
        return self._meter.create_counter(name, description=description)

    def histogram(self, name: str, description: str) -> Histogram:
        return self._meter.create_histogram(
            name, description=description, explicit_bucket_boundaries_advisory=SECONDS_BUCKETS
        )

    def gauge(self, name: str, description: str, read: Readings) -> None:
        """`read` is also called from the exporter's thread, so it must copy what it walks."""
        self._meter.create_observable_gauge(name, [self._observer(read)], description=description)

    def tally(self, name: str, description: str, read: Readings) -> None:
        """A counter that its owner keeps as plain numbers, for paths too hot for the SDK."""
        self._meter.create_observable_counter(name, [self._observer(read)], description=description)

    async def metrics_route(self, request: Request) -> Response:
        return Response(generate_latest(self._registry), media_type="text/plain; version=0.0.4")

    def close(self) -> None:
        self._traces.shutdown()
        self._metrics.shutdown()

    def _observer(self, read: Readings) -> Callable[[CallbackOptions], list[Observation]]:
        return lambda options: [Observation(value, {**self.labels, **labels}) for value, labels in read()]


def current_traceparent() -> str | None:
    span = trace.get_current_span().get_span_context()
    if not span.is_valid:
        return None
    return f"00-{span.trace_id:032x}-{span.span_id:016x}-{span.trace_flags:02x}"


def _exports(signal: str) -> bool:
    endpoint = os.environ.get(f"OTEL_EXPORTER_OTLP_{signal}_ENDPOINT") or os.environ.get(
        "OTEL_EXPORTER_OTLP_ENDPOINT"
    )
    return bool(endpoint) and os.environ.get(f"OTEL_{signal}_EXPORTER", "otlp") != "none"
