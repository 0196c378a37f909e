"""Sets up logging: JSON lines on standard error, from this project and from its libraries."""

import logging
import re
import sys
import time
from contextlib import suppress
from functools import partial

import structlog
from opentelemetry import trace
from structlog.typing import EventDict, Processor, WrappedLogger

_ALWAYS_PRESENT = ("request_id", "trace_id", "span_id", "worker_id", "sandbox_id", "exec_id", "auth_mode")
_EXPORTER_QUIET_SECONDS = 300
# What an exception or a library may quote: a JWT, a query, or the input that pydantic refused.
_QUOTED_SECRETS = re.compile(r"eyJ[\w-]+\.[\w.-]+|(?<=\?)\S+=\S+|(?<=input_value=).*")


def configure_logging(level: str) -> None:
    enrich: list[Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
        _add_ids,
        _add_exception,
    ]
    as_json = structlog.processors.JSONRenderer(default=repr)
    structlog.configure(
        processors=[*enrich, as_json],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *names: _StandardError(),
        cache_logger_on_first_use=True,
    )
    handler = logging.StreamHandler(sys.stderr)
    strip_meta = structlog.stdlib.ProcessorFormatter.remove_processors_meta
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=[*enrich, _name_library], processors=[strip_meta, as_json]
        )
    )
    handler.addFilter(partial(_quiet_exporters, {}))
    # Below this level uvicorn, httpx and asyncssh log URLs and commands, which hold secrets.
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)


class _StandardError:
    def write(self, line: str) -> None:
        # A full disk or a closed pipe under the log must not fail the request that logged.
        with suppress(OSError):
            sys.stderr.write(line + "\n")

    debug = info = warning = error = critical = write


def _add_ids(logger: WrappedLogger, method: str, event: EventDict) -> EventDict:
    span = trace.get_current_span().get_span_context()
    if span.is_valid:
        event["trace_id"] = trace.format_trace_id(span.trace_id)
        event["span_id"] = trace.format_span_id(span.span_id)
    for name in _ALWAYS_PRESENT:
        event.setdefault(name, None)
    return event


def _quiet_exporters(quiet_until: dict[str, float], record: logging.LogRecord) -> bool:
    """Limit each exporter to a line now and then, since a dead collector makes it log every retry."""
    if not record.name.startswith(("opentelemetry.", "urllib3.")):
        return True
    now = time.monotonic()
    if now < quiet_until.get(record.name, now):
        return False
    quiet_until[record.name] = now + _EXPORTER_QUIET_SECONDS
    if record.name == "opentelemetry.util.re":  # it quotes the header, which is a collector's key
        record.msg, record.args = "an OTEL_*_HEADERS entry is not name=value, and was left out", ()
    return True


def _add_exception(logger: WrappedLogger, method: str, event: EventDict) -> EventDict:
    if "exc_info" in event:
        event = structlog.processors.format_exc_info(logger, method, event)
        if "exception" in event:
            event["exception"] = _QUOTED_SECRETS.sub("[hidden]", event["exception"])
    return event


def _name_library(logger: WrappedLogger, method: str, event: EventDict) -> EventDict:
    event["logger"] = event["_record"].name
    event["event"] = _QUOTED_SECRETS.sub("[hidden]", event["event"])
    return event
