"""The OTEL_* variables, and a collector that is not there."""

import os
import socket

import pytest
from opentelemetry.sdk import environment_variables
from structlog.testing import capture_logs

from tests.harness.cluster import free_port
from tests.harness.waiting import eventually
from traforetto.common.telemetry import otel_variables

ENDPOINT = {"EXPORTER_OTLP_ENDPOINT": "http://127.0.0.1:4318"}


@pytest.fixture
def read(monkeypatch):
    """Gives the signals that are exported, the sampling, and the variables that were warned about."""

    def reading(**variables):
        with monkeypatch.context() as patch, capture_logs() as logs:
            patch.setattr(os, "environ", {f"OTEL_{name}": value for name, value in variables.items()})
            patch.setattr(otel_variables, "log", otel_variables.structlog.get_logger())
            otel_variables.drop_unusable_variables()
            signals = {signal for signal in ("TRACES", "METRICS") if otel_variables.exports(signal)}
            return signals, otel_variables.sampling(), {line["variable"][5:] for line in logs if line["fix"]}

    return reading


@pytest.mark.parametrize(
    ("variables", "signals", "warned"),
    [
        ({"EXPORTER_OTLP_PROTOCOL": "grpc", "PROPAGATORS": "b3"}, "", ""),
        (ENDPOINT, "TRACES METRICS", ""),
        (ENDPOINT | {"METRICS_EXPORTER": "none", "BSP_MAX_QUEUE_SIZE": ""}, "TRACES", ""),
        (ENDPOINT | {"SDK_DISABLED": "TRUE"}, "", ""),
        (ENDPOINT | {"SDK_DISABLED": "1"}, "TRACES METRICS", "SDK_DISABLED"),
        (ENDPOINT | {"EXPORTER_OTLP_PROTOCOL": "grpc"}, "", "EXPORTER_OTLP_PROTOCOL"),
        (ENDPOINT | {"EXPORTER_OTLP_TRACES_PROTOCOL": "grpc"}, "METRICS", "EXPORTER_OTLP_TRACES_PROTOCOL"),
        (ENDPOINT | {"TRACES_EXPORTER": "zipkin"}, "METRICS", "TRACES_EXPORTER"),
        ({"EXPORTER_OTLP_ENDPOINT": "127.0.0.1:4318"}, "", "EXPORTER_OTLP_ENDPOINT"),
        ({"EXPORTER_OTLP_METRICS_ENDPOINT": "http://127.0.0.1:4318/v1/metrics"}, "METRICS", ""),
    ],
)
def test_what_is_exported_and_what_is_warned_about(read, variables, signals, warned):
    exported, _, warnings = read(**variables)
    assert (exported, warnings) == (set(signals.split()), set(warned.split()))


@pytest.mark.parametrize(
    ("variables", "sampling", "warned"),
    [
        ({}, (True, 0.1), ""),
        ({"TRACES_SAMPLER_ARG": "0.5"}, (True, 0.5), ""),
        ({"TRACES_SAMPLER": "Always_On"}, (False, 1), ""),
        ({"TRACES_SAMPLER": "parentbased_always_off"}, (True, 0), ""),
        ({"TRACES_SAMPLER": "traceidratio", "TRACES_SAMPLER_ARG": "10"}, (False, 0.1), "TRACES_SAMPLER_ARG"),
        ({"TRACES_SAMPLER": "xray"}, (True, 0.1), "TRACES_SAMPLER"),
    ],
)
def test_a_bad_sampler_falls_back_to_a_tenth_and_never_to_everything(read, variables, sampling, warned):
    assert read(**ENDPOINT, **variables)[1:] == (sampling, set(warned.split()))


def test_without_a_collector_logs_share_one_trace_and_nothing_complains(open_cluster):
    with open_cluster.api.create() as box:
        services = (open_cluster.controller, *open_cluster.workers)

        def creates():
            lines = [line for service in services for line in service.logs("request")]
            found = [line for line in lines if (line["sandbox_id"], line["route"]) == (box.id, "/sandboxes")]
            return len(found) == 2 and found

        placed, created = eventually(creates)
    assert len(placed["trace_id"]) == 32 and placed["trace_id"] == created["trace_id"]
    assert placed["span_id"] != created["span_id"]
    for service in services:
        assert (
            "otel" not in service.log_path.read_text() and "opentelemetry" not in service.log_path.read_text()
        )
        assert "service_auth_mode" in open_cluster.api("GET", f"{service.url}/metrics").text
        assert service.metric("service_auth_mode") == 0


def test_junk_in_every_variable_of_the_sdk_gives_warnings_and_a_working_service(make_cluster):
    names = [value for name, value in vars(environment_variables).items() if "OTEL_" in name]
    junk = {name: "junk" for name in names if not name.endswith(("_ENDPOINT", "_PROTOCOL", "_PROVIDER"))}
    junk |= {"OTEL_PROPAGATORS": "b3", "OTEL_EXPORTER_OTLP_HEADERS": "planted key"}
    junk |= {"OTEL_EXPORTER_OTLP_TRACES_HEADERS": "", "OTEL_EXPORTER_OTLP_METRICS_HEADERS": ""}
    cluster = make_cluster(env=junk | {"OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{free_port()}"})
    controller = cluster.controller.wait_until_serving()
    assert cluster.admin.ok("GET", "/workers") == {"workers": []}
    assert controller.stop() == 0
    warned = {line["variable"] for line in controller.logs("otel_variable_ignored")}
    assert warned >= {"OTEL_PROPAGATORS", "OTEL_BSP_MAX_QUEUE_SIZE", "OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT"}
    assert "planted" not in controller.log_path.read_text()


def dead_collector(port, **more):
    return {
        "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{port}",
        "OTEL_TRACES_SAMPLER": "always_on",
        "OTEL_BSP_SCHEDULE_DELAY": 10,
        "OTEL_BSP_MAX_QUEUE_SIZE": 8,
        "OTEL_BSP_MAX_EXPORT_BATCH_SIZE": 4,
        "OTEL_METRIC_EXPORT_INTERVAL": 50,
        "no_proxy": "127.0.0.1",
        **more,
    }


def test_a_collector_that_never_answers_holds_up_neither_requests_nor_the_stop(make_cluster):
    # An export waits an hour here, so anything that waited for one would time out.
    with socket.create_server(("127.0.0.1", 0)) as silent:
        cluster = make_cluster(env=dead_collector(silent.getsockname()[1], OTEL_EXPORTER_OTLP_TIMEOUT=3600))
        controller = cluster.controller.wait_until_serving()
        silent.settimeout(60)
        with silent.accept()[0]:
            for _ in range(50):
                cluster.admin.ok("GET", "/workers")
            assert controller.metric("service_auth_mode") == 1
            controller.process.terminate()
            assert controller.process.wait(25) == 0  # the SDK alone gives up after 30 s


def test_a_collector_that_drops_every_export_costs_one_log_line_for_each_signal(make_cluster):
    with socket.create_server(("127.0.0.1", 0)) as dropping:
        cluster = make_cluster(env=dead_collector(dropping.getsockname()[1], OTEL_EXPORTER_OTLP_TIMEOUT=0.2))
        controller = cluster.controller.wait_until_serving()
        dropping.settimeout(60)
        for _ in range(40):
            cluster.admin.ok("GET", "/workers")
            dropping.accept()[0].close()
    controller.stop()
    loggers = [line["logger"] for line in controller.logs() if "logger" in line]
    assert len(loggers) == len(set(loggers)) >= 2
