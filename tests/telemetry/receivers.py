"""A real collector and a real Prometheus on loopback."""

import gzip
import importlib.util
import socket
import subprocess
import sysconfig
import threading
from contextlib import contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
import yaml
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from tests.harness.cluster import free_port
from tests.harness.tools import missing, need
from tests.harness.waiting import eventually

OTEL = Path(__file__).parents[2] / "otel"


def attributes_of(pairs):
    return {pair.key: getattr(pair.value, pair.value.WhichOneof("value")) for pair in pairs}


@dataclass
class Span:
    service: str
    name: str
    trace_id: str
    span_id: str
    parent_id: str
    attributes: dict
    failure: str


class Collected(ThreadingHTTPServer):
    """What the collector passes on. It has no file exporter, so this stands where a store would."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Keep)
        self.bodies = {"/v1/traces": [], "/v1/metrics": []}

    def spans(self, **wanted):
        spans = [
            Span(
                attributes_of(source.resource.attributes)["service.name"],
                span.name,
                span.trace_id.hex(),
                span.span_id.hex(),
                span.parent_span_id.hex(),
                attributes_of(span.attributes),
                span.status.message,
            )
            for body in list(self.bodies["/v1/traces"])
            for source in ExportTraceServiceRequest.FromString(body).resource_spans
            for scope in source.scope_spans
            for span in scope.spans
        ]
        return [span for span in spans if wanted.items() <= (vars(span) | span.attributes).items()]

    def metrics(self):
        """The latest of each metric from each service."""
        latest = {
            (attributes_of(source.resource.attributes)["service.instance.id"], metric.name): metric
            for body in list(self.bodies["/v1/metrics"])
            for source in ExportMetricsServiceRequest.FromString(body).resource_metrics
            for scope in source.scope_metrics
            for metric in scope.metrics
        }
        return list(latest.values())

    def raw(self):
        return b"".join(body for bodies in self.bodies.values() for body in list(bodies))


class _Keep(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        self.server.bodies[self.path].append(
            gzip.decompress(body) if self.headers["content-encoding"] == "gzip" else body
        )
        self.send_response(200)
        self.send_header("content-type", "application/x-protobuf")
        self.send_header("content-length", "0")
        self.end_headers()

    def log_message(self, *words):
        pass


@contextmanager
def running(command, port, log_path):
    def listening():
        if process.poll() is not None:
            raise RuntimeError(f"{command[0]} exited:\n{log_path.read_text()[-3000:]}")
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    env = {"LD_LIBRARY_PATH": sysconfig.get_config_var("LIBDIR") or ""}  # rotel links to this Python
    with log_path.open("wb") as log, subprocess.Popen(command, stdout=log, stderr=log, env=env) as process:
        try:
            eventually(listening, 60)
            yield
        finally:
            process.kill()


@contextmanager
def collector(folder):
    """Gives the variables that send a service's telemetry through rotel, and what comes out of it."""
    package = importlib.util.find_spec("rotel") or missing("needs rotel, which runs on Linux only")
    port = free_port()
    with Collected() as collected:
        threading.Thread(target=collected.serve_forever, daemon=True).start()
        command = [
            Path(package.origin).with_name("rotel-agent"),
            "start",
            f"--otlp-http-endpoint=127.0.0.1:{port}",
            f"--otlp-grpc-endpoint=127.0.0.1:{port + 1}",
            f"--otlp-exporter-endpoint=http://127.0.0.1:{collected.server_port}",
            "--otlp-exporter-protocol=http",
        ]
        variables = {
            "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{port}",
            "OTEL_BSP_SCHEDULE_DELAY": 200,
            "OTEL_METRIC_EXPORT_INTERVAL": 2000,
            "no_proxy": "127.0.0.1",
        }
        try:
            with running(command, port, folder / "rotel.log"):
                yield variables, collected
        finally:
            collected.shutdown()


@contextmanager
def prometheus(folder, cluster):
    """Runs otel/prometheus.yaml with this cluster's addresses and a faster clock. Gives a query function."""
    config = yaml.safe_load((OTEL / "prometheus.yaml").read_text())
    config["global"] |= {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(OTEL / name) for name in config["rule_files"]]
    jobs = {"traforetto-controller": [cluster.controller], "traforetto-worker": cluster.workers}
    for job in config["scrape_configs"]:
        job["static_configs"] = [{"targets": [one.url.partition("//")[2] for one in jobs[job["job_name"]]]}]
    (folder / "prometheus.yaml").write_text(yaml.safe_dump(config))
    port = free_port()
    command = [
        need("prometheus", "prometheus"),
        f"--config.file={folder / 'prometheus.yaml'}",
        f"--storage.tsdb.path={folder / 'prometheus'}",
        f"--web.listen-address=127.0.0.1:{port}",
    ]

    def query(expression):
        """The series that have a number, as (labels, value)."""
        answer = client.get("/api/v1/query", params={"query": expression})
        assert answer.status_code == 200, answer.text
        found = answer.json()["data"]["result"]
        return [(one["metric"], float(one["value"][1])) for one in found if one["value"][1] != "NaN"]

    with (
        running(command, port, folder / "prometheus.log"),
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as client,
    ):
        yield query
