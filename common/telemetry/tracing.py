"""OpenTelemetry traces. A request that is sampled and exported gets spans; any other only gets ids for its logs."""

import os
import random
from collections.abc import Iterator, Mapping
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
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from traforetto.common.api.errors import ApiError

_NEVER_SAMPLED = ("/health", "/metrics", "/fleet/heartbeat")
_LOGGED_IDS = ("request_id", "sandbox_id", "exec_id")
_PATH_ATTRIBUTES = ("http.target", "http.url", "url.path")
_SECRET_HEADERS = (
    ".*authorization,.*token.*,.*cookie,sec-websocket-protocol,.*location,referer,x-traforetto-.*,x-api-key"
)
_NO_CONTEXT = context.Context()
_W3C = TraceContextTextMapPropagator()


class Tracing:
    def __init__(self, resource: Resource, follows_parent: bool, ratio: float) -> None:
        by_ratio = TraceIdRatioBased(ratio)
        self._sampler = ParentBased(by_ratio) if follows_parent else by_ratio
        self._ids = _ChosenIds()
        self.provider = TracerProvider(self._sampler, resource, False, id_generator=self._ids)
        self._tracer = self.provider.get_tracer("traforetto")
        self._exporting = False

    def start_exporting(self) -> None:
        from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter

        self.provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
        self._exporting = True

    def span(self, name: str, attributes: Mapping[str, str | int]) -> AbstractContextManager[trace.Span]:
        if self._exporting:
            parent = trace.get_current_span().get_span_context()
            if parent.trace_flags.sampled or not parent.is_valid:
                return self._recorded(name, attributes)
        return nullcontext(trace.INVALID_SPAN)

    @contextmanager
    def _recorded(self, name: str, attributes: Mapping[str, str | int]) -> Iterator[trace.Span]:
        """A span that records a failure by its code alone, since its message may quote a guest or a caller."""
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

    def traced(self, app: ASGIApp) -> ASGIApp:
        """Wrap an app. The sampler is asked here first, since the instrumentation is slow even for unsampled spans."""
        traced = self._instrumented(app) if self._exporting else None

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

    def _instrumented(self, app: ASGIApp) -> ASGIApp:
        from opentelemetry.instrumentation.asgi import OpenTelemetryMiddleware

        hidden = os.environ.get("OTEL_INSTRUMENTATION_HTTP_CAPTURE_HEADERS_SANITIZE_FIELDS", "")
        return OpenTelemetryMiddleware(
            _labelling(app),
            excluded_urls=os.environ.get("OTEL_PYTHON_EXCLUDED_URLS"),
            default_span_details=lambda scope: (scope.get("method", ""), {}),
            tracer_provider=self.provider,
            meter_provider=NoOpMeterProvider(),  # its metrics carry paths as labels
            http_capture_headers_sanitize_fields=f"{_SECRET_HEADERS},{hidden}".replace(",", " ").split(),
            exclude_spans=["receive", "send"],  # or each chunk and frame would have a span
        )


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


def _labelling(app: ASGIApp) -> ASGIApp:
    """Label the request's span at once, and again when its response starts and its route and ids are known."""

    async def labelling(scope: Scope, receive: Receive, send: Send) -> None:
        span = trace.get_current_span()
        _label(span, scope)

        async def label_and_send(message: Message) -> None:
            if message["type"].endswith((".start", ".accept")):
                _label(span, scope)
            await send(message)

        await app(scope, receive, label_and_send)

    return labelling


def _label(span: trace.Span, scope: Scope) -> None:
    """Put the route in place of the path, which is the caller's text and may have a token in it."""
    route, recorded = getattr(scope.get("route"), "path", ""), getattr(span, "attributes", None) or {}
    span.set_attributes({key: route for key in _PATH_ATTRIBUTES if key in recorded})
    if route:
        span.set_attribute("http.route", route)
        span.update_name(f"{scope.get('method', '')} {route}".strip())
    _add_logged_ids(span)


def _add_logged_ids(span: trace.Span) -> None:
    logged = structlog.contextvars.get_contextvars()
    span.set_attributes({name: logged[name] for name in _LOGGED_IDS if logged.get(name)})
