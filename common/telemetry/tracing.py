"""Spans for the requests that are sampled and exported. The rest get ids for their logs, and nothing else."""

import os
import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext

import structlog
from opentelemetry import context, trace
from opentelemetry.metrics import NoOpMeterProvider
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.sdk.trace.id_generator import RandomIdGenerator
from opentelemetry.sdk.trace.sampling import Decision, ParentBased, TraceIdRatioBased
from opentelemetry.trace import NonRecordingSpan, SpanContext, TraceFlags
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from traforetto.common.api.errors import ApiError
from traforetto.common.telemetry.otel_variables import Sampling

_NEVER_SAMPLED = ("/health", "/metrics", "/fleet/heartbeat")
_LOGGED_IDS = ("request_id", "sandbox_id", "exec_id")
_PATH_ATTRIBUTES = ("http.target", "http.url", "url.path")
_SECRET_HEADERS = (
    ".*authorization,.*token.*,.*cookie,sec-websocket-protocol,.*location,referer,x-traforetto-.*"
)
_NO_CONTEXT = context.Context()
_W3C = TraceContextTextMapPropagator()


class Tracing:
    def __init__(self, resource: Resource, sampling: Sampling) -> None:
        by_ratio = TraceIdRatioBased(sampling.ratio)
        self._sampler = ParentBased(by_ratio) if sampling.follows_parent else by_ratio
        self._ids = _ChosenIds()
        self._provider = TracerProvider(self._sampler, resource, False, id_generator=self._ids)
        self._tracer = self._provider.get_tracer("traforetto")
        self._exporting = False

    def start_exporting(self) -> None:
        from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter

        self._provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
        self._exporting = True

    def instrument(self, app: Starlette) -> None:
        instrumentation = self._instrumentation_of(app) if self._exporting else None
        app.user_middleware.insert(0, Middleware(self._front, instrumentation))

    def span(self, name: str, attributes: Mapping[str, str | int]) -> AbstractContextManager[trace.Span]:
        if self._exporting:
            parent = trace.get_current_span().get_span_context()
            if parent.trace_flags.sampled or not parent.is_valid:
                return self._recorded(name, attributes)
        return nullcontext(trace.INVALID_SPAN)

    def shutdown(self) -> None:
        self._provider.shutdown()

    @contextmanager
    def _recorded(self, name: str, attributes: Mapping[str, str | int]) -> Iterator[trace.Span]:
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
            finally:
                _add_logged_ids(span)

    def _instrumentation_of(self, app: Starlette) -> Callable[[ASGIApp], ASGIApp]:
        from opentelemetry.instrumentation.starlette import StarletteInstrumentor

        # The instrumentation's own metrics carry paths as labels, so they are dropped.
        StarletteInstrumentor.instrument_app(
            app, _hide_path, tracer_provider=self._provider, meter_provider=NoOpMeterProvider()
        )
        layer = app.user_middleware.pop(0)
        hidden = os.environ.get("OTEL_INSTRUMENTATION_HTTP_CAPTURE_HEADERS_SANITIZE_FIELDS", "")
        # It would open a span for every chunk and frame, and `instrument_app` cannot say otherwise.
        layer.kwargs["exclude_spans"] = ["receive", "send"]
        layer.kwargs["http_capture_headers_sanitize_fields"] = [
            name.strip() for name in f"{_SECRET_HEADERS},{hidden}".split(",") if name.strip()
        ]
        return lambda inner: layer.cls(_with_logged_ids(inner), *layer.args, **layer.kwargs)

    def _front(self, app: ASGIApp, instrumentation: Callable[[ASGIApp], ASGIApp] | None) -> ASGIApp:
        """The instrumentation gathers a span's attributes before it asks the sampler, so this asks first."""
        traced = instrumentation(app) if instrumentation else None

        async def front(scope: Scope, receive: Receive, send: Send) -> None:
            parent = _context_from(scope)
            trace_id = trace.get_current_span(parent).get_span_context().trace_id or _random_id(128)
            sampled = (
                scope["path"] not in _NEVER_SAMPLED
                and self._sampler.should_sample(parent, trace_id, "").decision is Decision.RECORD_AND_SAMPLE
            )
            if sampled and traced is not None:
                self._ids.chosen = trace_id
                handler, current = traced, _NO_CONTEXT
            else:
                ids = SpanContext(trace_id, _random_id(64), False, TraceFlags(int(sampled)))
                handler, current = app, trace.set_span_in_context(NonRecordingSpan(ids), _NO_CONTEXT)
            token = context.attach(current)
            try:
                await handler(scope, receive, send)
            finally:
                context.detach(token)

        return front


class _ChosenIds(RandomIdGenerator):
    """Gives a request's span the trace id that the sampler was asked about. No `await` lies between."""

    chosen: int | None = None

    def generate_trace_id(self) -> int:
        return self.chosen or super().generate_trace_id()

    def generate_span_id(self) -> int:
        self.chosen = None
        return super().generate_span_id()


def _random_id(bits: int) -> int:
    return random.getrandbits(bits) or 1


def _context_from(scope: Scope) -> context.Context:
    for name, value in scope["headers"]:
        if name == b"traceparent":
            return _W3C.extract({"traceparent": value.decode("latin-1")}, _NO_CONTEXT)
    return _NO_CONTEXT


def _hide_path(span: trace.Span, scope: Scope) -> None:
    """A path is the caller's text, and a link to a guest's page has a token in it. The route stands in."""
    recorded = getattr(span, "attributes", None) or {}
    span.set_attributes({key: recorded.get("http.route", "") for key in _PATH_ATTRIBUTES if key in recorded})


def _with_logged_ids(app: ASGIApp) -> ASGIApp:
    async def labelling(scope: Scope, receive: Receive, send: Send) -> None:
        span = trace.get_current_span()

        async def label_and_send(message: Message) -> None:
            if message["type"].endswith((".start", ".accept")):
                _add_logged_ids(span)
            await send(message)

        await app(scope, receive, label_and_send)

    return labelling


def _add_logged_ids(span: trace.Span) -> None:
    logged = structlog.contextvars.get_contextvars()
    span.set_attributes({name: logged[name] for name in _LOGGED_IDS if logged.get(name)})
