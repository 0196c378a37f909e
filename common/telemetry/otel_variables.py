"""Reads the standard OTEL_* variables. They may be meant for another program, so a bad one only gets a warning."""

import os
import re
from typing import Literal

import structlog

log = structlog.get_logger()

TRACE_RATIO = 0.10
_SAMPLERS = {"always_on": 1.0, "always_off": 0.0, "traceidratio": None}
_ENDPOINT = r"https?://[^\s/]+\S*"

# The name, the values that work, and the fix. Past this table, the SDK would raise or say nothing.
_RULES = (
    (r"TRACES_SAMPLER", rf"(parentbased_)?({'|'.join(_SAMPLERS)})", "use parentbased_traceidratio"),
    (r"TRACES_SAMPLER_ARG", r"0|1(\.0*)?|0?\.\d+|[1-9]e-\d+", "use a number from 0 to 1"),
    (r"PROPAGATORS", r"(baggage, ?)?tracecontext(, ?baggage)?", "only tracecontext and baggage are built in"),
    (r"BSP_\w+|METRIC_EXPORT_(INTERVAL|TIMEOUT)", r"[1-9]\d{0,8}", "use a whole number above 0"),
    (r"\w+_LIMIT", r"\d{1,9}", "use a whole number"),
    (r"EXPORTER_OTLP(_TRACES|_METRICS)?_TIMEOUT", r"[1-9]\d{0,8}(\.\d+)?|0\.\d*[1-9]\d*", "use seconds"),
    (r"EXPERIMENTAL_RESOURCE_DETECTORS", r"((otel|process|os|host|\*)(, ?|$))+", "use process, os or host"),
    (r"SDK_DISABLED", r"true|false", "use true or false"),
)


def drop_unusable_variables() -> None:
    """Remove bad OTEL_* values from the environment. Call it before importing the tracing SDK, which reads some."""
    for name in sorted(name for name in os.environ if name.startswith("OTEL_")):
        value = os.environ[name].strip()
        for names, values, fix in _RULES:
            if re.fullmatch(f"OTEL_({names})", name) and not re.fullmatch(values, value, re.IGNORECASE):
                del os.environ[name]
                if value and any(_option(signal, "ENDPOINT")[1] for signal in ("TRACES", "METRICS")):
                    log.warning("otel_variable_ignored", variable=name, fix=fix)


def sampling() -> tuple[bool, float]:
    """Whether a trace follows its parent's decision, and the ratio at which others are sampled."""
    name = _value("OTEL_TRACES_SAMPLER") or "parentbased_traceidratio"
    ratio = _SAMPLERS[name.removeprefix("parentbased_")]
    if ratio is None:
        ratio = float(_value("OTEL_TRACES_SAMPLER_ARG") or TRACE_RATIO)
    return name.startswith("parentbased_"), ratio


def exports(signal: Literal["TRACES", "METRICS"]) -> bool:
    endpoint_variable, endpoint = _option(signal, "ENDPOINT")
    protocol_variable, protocol = _option(signal, "PROTOCOL")
    exporter_variable = f"OTEL_{signal}_EXPORTER"
    exporters = set(re.split(r"\s*,\s*", _value(exporter_variable) or "otlp"))
    if not endpoint or _value("OTEL_SDK_DISABLED") == "true" or exporters <= {"none", "prometheus"}:
        return False
    if "otlp" not in exporters:
        variable, fix = exporter_variable, "use otlp or none"
    elif protocol not in ("", "http/protobuf"):
        variable, fix = protocol_variable, "only http/protobuf is built in; collectors take it on port 4318"
    elif not re.fullmatch(_ENDPOINT, endpoint):
        variable, fix = endpoint_variable, "use a URL such as http://127.0.0.1:4318"
    else:
        return True
    log.warning("otel_export_off", signal=signal.lower(), variable=variable, fix=fix)
    return False


def _option(signal: str, option: str) -> tuple[str, str]:
    """The variable that decides, and its value. A signal's own wins over the shared one."""
    own, shared = f"OTEL_EXPORTER_OTLP_{signal}_{option}", f"OTEL_EXPORTER_OTLP_{option}"
    return (own, _value(own)) if _value(own) else (shared, _value(shared))


def _value(name: str) -> str:
    return os.environ.get(name, "").strip().lower()
