"""JSON log lines on standard error, from this project and from its libraries."""

import logging
import sys

import structlog
from opentelemetry import trace
from structlog.typing import EventDict, Processor, WrappedLogger

_ALWAYS_PRESENT = ("request_id", "trace_id", "span_id", "worker_id", "sandbox_id", "exec_id", "auth_mode")


def configure_logging(level: str) -> None:
    enrich: list[Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
        _add_ids,
        structlog.processors.format_exc_info,
    ]
    render = structlog.processors.JSONRenderer()
    structlog.configure(
        processors=[*enrich, render],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *names: _StandardError(),
        cache_logger_on_first_use=True,
    )
    handler = logging.StreamHandler(sys.stderr)
    strip_meta = structlog.stdlib.ProcessorFormatter.remove_processors_meta
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(foreign_pre_chain=enrich, processors=[strip_meta, render])
    )
    # Below this level uvicorn, httpx and asyncssh log URLs and commands, which hold secrets.
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)


class _StandardError:
    def write(self, line: str) -> None:
        try:
            sys.stderr.write(line + "\n")
        except OSError:
            # A full disk or a closed pipe under the log must not fail the request that logged.
            return

    debug = info = warning = error = critical = write


def _add_ids(logger: WrappedLogger, method: str, event: EventDict) -> EventDict:
    span = trace.get_current_span().get_span_context()
    if span.is_valid:
        event["trace_id"] = trace.format_trace_id(span.trace_id)
        event["span_id"] = trace.format_span_id(span.span_id)
    for name in _ALWAYS_PRESENT:
        event.setdefault(name, None)
    return event
