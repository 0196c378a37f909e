"""One workload on real processes, watched by a real collector and a real Prometheus."""

import json
import re
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

import httpx
import pytest
import yaml
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from tests.harness.api import SECRET, error_of, token
from tests.harness.cluster import Cluster
from tests.harness.waiting import eventually
from tests.telemetry.receivers import OTEL, attributes_of, collector, prometheus
from traforetto.common.telemetry.label_lint import problems_in
from traforetto.worker.host.pid_file import PidFile

GAUGES = """worker.cpu.total_cores worker.cpu.allocated_cores worker.memory.total_mib worker.memory.allocated_mib
    worker.sandboxes.live worker.sandboxes.warm.ready worker.sandboxes.warm.target worker.sandboxes.warm.deficit
    worker.disk.total_mib worker.disk.used_mib service.auth.mode controller.worker.up"""
HISTOGRAMS = """worker.sandbox.ready.duration_seconds worker.sandbox.first_exec.tti_seconds
    worker.exec.start.duration_seconds worker.exec.duration_seconds controller.placement.duration_seconds"""
COUNTERS = """controller.no_capacity.total worker.warmup.failures.total worker.ssh.reconnects.total
    worker.warm.hit.total worker.warm.miss.total worker.auth.failures.total worker.sandboxes.created.total
    worker.sandboxes.deleted.total worker.sandboxes.expired.total worker.sandboxes.failed.total
    controller.redirects.total"""
KINDS = {
    name: kind
    for kind, names in {"gauge": GAUGES, "histogram": HISTOGRAMS, "sum": COUNTERS}.items()
    for name in names.split()
}
LOG_FIELDS = {"request_id", "trace_id", "span_id", "worker_id", "sandbox_id", "exec_id", "auth_mode"}
TTI_COUNT = "worker_sandbox_first_exec_tti_seconds_count"
BROKEN_CPU = 3
POOLS = f"""
[[pool]]
image = "host"
min_count = 1

[[pool]]
image = "host"
cpu = {BROKEN_CPU}
warmup_script = "exit 1"
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workload")
    with collector(folder) as (variables, collected):
        variables |= {
            "OTEL_TRACES_SAMPLER_ARG": 1,
            "TRAFORETTO_LOG_LEVEL": "debug",
            "TRAFORETTO_CONTAINER_REGISTRIES": "",
            "OTEL_INSTRUMENTATION_HTTP_CAPTURE_HEADERS_SERVER_REQUEST": ".*",
            "OTEL_INSTRUMENTATION_HTTP_CAPTURE_HEADERS_SERVER_RESPONSE": ".*",
        }
        with Cluster(folder, config=POOLS, env=variables, heartbeat_seconds=2) as cluster:
            worker = cluster.add_worker(cpu_cores=4, memory_mib=4 * 512, max_warm_guests=1)
            with prometheus(folder, cluster) as query:
                eventually(lambda: [value for _, value in query("up")] == [1, 1], 60)
                counters_at_start = {name: query(name.replace(".", "_")) for name in COUNTERS.split()}
                work(cluster, worker)
                # A rate needs a sample from before the events that it counts.
                eventually(lambda: query(f"sum({TTI_COUNT}) == 2"))
                cold = work(cluster, worker)
                drop_connections(cluster, worker)
                yield SimpleNamespace(
                    cluster=cluster,
                    worker=worker,
                    services=(cluster.controller, worker),
                    collected=collected,
                    query=query,
                    cold=cold,
                    counters_at_start=counters_at_start,
                )


def work(cluster, worker):
    """Something for every instrument. Gives the sandbox that started cold."""
    api = cluster.api
    eventually(lambda: cluster.warm(cpu=1), 60)
    with api.create() as warm, api.create(cpu=2) as cold:
        assert (warm.created["start_type"], cold.created["start_type"]) == ("warm", "cold")
        assert warm.run("exit 3").code == 3
        cold.write("file", b"text")
        assert cold.sh("cat file") == "text"
        assert error_of(api("POST", "/sandboxes", json={"cpu": 4})) == (503, "no_capacity")
        assert cold("GET", headers={"Authorization": "Bearer wrong"}).status_code == 401
    assert error_of(api("GET", "/sandboxes/malformed")) == (400, "invalid_sandbox_id")
    assert error_of(api("POST", "/sandboxes", json={"cpu": BROKEN_CPU}))[1] == "warmup_failed"
    short = api.create(ttl_seconds=1)
    eventually(lambda: any(line["sandbox_id"] == short.id for line in worker.logs("sandbox_deleted")))
    return cold


def drop_connections(cluster, worker):
    with cluster.api.create():
        for folder in worker.guest_folders():
            PidFile(folder / "pid").signal(signal.SIGKILL)
        eventually(lambda: worker.metric("worker_ssh_reconnects_total"))


def points_of(metric):
    return getattr(metric, metric.WhichOneof("data")).data_points


def create_trace(run):
    (placement,) = eventually(lambda: run.collected.spans(name="placement", sandbox_id=run.cold.id))

    def whole():
        spans = run.collected.spans(trace_id=placement.trace_id)
        return sum(span.name == "POST /sandboxes" for span in spans) == 2 and spans

    return eventually(whole)


def test_every_metric_arrives_over_otlp_by_its_exact_name_and_kind(run):
    def counted():
        metrics = run.collected.metrics()
        assert {metric.name: metric.WhichOneof("data") for metric in metrics} == KINDS
        for metric in metrics:
            if KINDS[metric.name] == "sum":
                assert sum(point.as_int for point in points_of(metric)) > 0, metric.name
        return metrics

    for metric in eventually(counted):
        if KINDS[metric.name] == "histogram":
            point = points_of(metric)[0]
            assert point.count > 0
            assert {0.0005, 0.001, 0.0025, 45, 60, 90} <= set(point.explicit_bounds)


def test_counters_are_scraped_at_zero_before_their_first_event(run):
    values = {name: [value for _, value in series] for name, series in run.counters_at_start.items()}
    assert values == {name: [0] for name in COUNTERS.split()}


def test_every_required_span_arrives_and_routine_requests_make_none(run):
    required = {"placement", "provisioning", "warmup", "exec.start", "exec.run", "upload"}
    eventually(lambda: required <= {span.name for span in run.collected.spans(sandbox_id=run.cold.id)})
    assert eventually(lambda: run.collected.spans(name="warmup", failure="warmup_failed"))
    routine = {"/health", "/metrics", "/fleet/heartbeat"}
    assert routine <= {line["route"] for line in run.cluster.controller.logs("request")}
    assert not routine & {span.attributes.get("http.route") for span in run.collected.spans()}


def test_one_trace_covers_a_create_across_both_services_though_the_client_sent_none(run):
    spans = create_trace(run)
    named = {span.span_id: f"{span.service.removeprefix('traforetto-')} {span.name}" for span in spans}
    assert {named[span.span_id]: named.get(span.parent_id) for span in spans} == {
        "controller POST /sandboxes": None,
        "controller placement": "controller POST /sandboxes",
        "worker POST /sandboxes": "controller placement",
        "worker provisioning": "worker POST /sandboxes",
        "worker warmup": "worker POST /sandboxes",
    }


def test_log_lines_have_every_field_and_carry_the_ids_of_their_spans(run):
    spans = {span.span_id: span for span in create_trace(run)}
    for service in run.services:
        assert all(line.keys() >= LOG_FIELDS for line in service.logs())
        assert {line["auth_mode"] for line in service.logs("request")} == {"production"}
        (line,) = [line for line in service.logs("request") if line["span_id"] in spans]
        span = spans[line["span_id"]]
        assert (span.service, span.trace_id) == (f"traforetto-{service.kind}", line["trace_id"])
        assert line["request_id"] == span.attributes["request_id"]
        assert (line["sandbox_id"], line["worker_id"]) == (run.cold.id, run.worker.worker_id)
    (ran,) = eventually(lambda: run.collected.spans(name="exec.run", sandbox_id=run.cold.id))
    logged = {(line["trace_id"], line["exec_id"]) for line in run.worker.logs("request")}
    assert (ran.trace_id, ran.attributes["exec_id"]) in logged


def test_a_clients_trace_is_followed_whether_or_not_it_is_sampled(run):
    unsampled, sampled = "ab" * 16, "cd" * 16
    for trace_id, flags in ((unsampled, "00"), (sampled, "01")):
        header = {"traceparent": f"00-{trace_id}-{'12' * 8}-{flags}"}
        created = run.cluster.api.ok("POST", "/sandboxes", headers=header)
        run.cluster.api.ok("DELETE", f"/sandboxes/{created['sandbox_id']}", headers=header)
        for service in run.services:
            assert trace_id in {line["trace_id"] for line in service.logs("request")}
    eventually(lambda: len(run.collected.spans(trace_id=sampled, name="POST /sandboxes")) == 2)
    deletes = eventually(lambda: run.collected.spans(trace_id=sampled, name="DELETE /sandboxes/{sandbox_id}"))
    assert [span.service for span in deletes] == ["traforetto-worker"]  # a redirect makes no span
    assert not run.collected.spans(trace_id=unsampled)


def test_tti_is_recorded_once_for_a_sandbox_whatever_runs_in_it(run):
    before = run.worker.metric(TTI_COUNT)
    with run.cluster.api.create() as box, ThreadPoolExecutor(4) as pool:
        assert run.worker.metric(TTI_COUNT) == before
        assert list(pool.map(box.sh, ["echo hi"] * 4)) == ["hi"] * 4
        assert run.worker.metric(TTI_COUNT) == before + 1
        box.ok("POST", "/restart")
        box.sh("true")
    assert run.worker.metric(TTI_COUNT) == before + 1


def test_the_label_lint_passes_on_all_that_the_services_export(run):
    pages = [f"{service.url}/metrics" for service in run.services]
    linted = subprocess.run([OTEL.parent / "scripts/lint-labels", *pages], capture_output=True, text=True)
    assert (linted.returncode, linted.stdout.count("no bad label")) == (0, 2), linted
    eventually(lambda: {metric.name for metric in run.collected.metrics()} == set(KINDS))
    pushed = [
        (metric.name, {name: str(value) for name, value in attributes_of(point.attributes).items()})
        for metric in run.collected.metrics()
        for point in points_of(metric)
    ]
    assert problems_in(pushed) == []


def test_images_that_do_not_exist_share_one_family(run):
    for number in range(3):
        assert run.cluster.api("POST", "/sandboxes", json={"image": f"Absent{number}"}).status_code >= 400
    page = httpx.get(f"{run.worker.url}/metrics", trust_env=False).text
    assert set(re.findall(r'image_family="([^"]+)"', page)) == {"host", "other"}


@pytest.mark.parametrize("name", ["capacity", "warm-pool", "latency", "failures"])
def test_every_dashboard_query_returns_data(run, name):
    panels = json.loads((OTEL / f"grafana/dashboards/{name}.json").read_text())["panels"]
    targets = [target for panel in panels for target in panel["targets"]]
    assert targets
    for target in targets:
        expression = target["expr"].replace("$__rate_interval", "10m").replace("$__range", "1h")

        def answered(expression=expression, legend=target["legendFormat"]):
            series = run.query(expression)
            assert series, expression
            return all(set(re.findall(r"{{(\w+)}}", legend)) <= labels.keys() for labels, _ in series)

        eventually(answered)


def test_every_alert_reads_series_that_exist_and_the_workloads_faults_fire(run):
    (group,) = yaml.safe_load((OTEL / "alerts.yaml").read_text())["groups"]
    for rule in group["rules"]:
        # With its threshold taken off, and nothing excused, a rule shows all the series that it watches.
        watched = re.sub(r"(>|==) 0$", "", rule["expr"].strip()).replace("unless", "and")
        assert eventually(lambda watched=watched: run.query(watched))
    firing = {"TraforettoNoCapacity", "TraforettoWarmupFailures"}
    eventually(
        lambda: firing <= {labels["alertname"] for labels, _ in run.query('ALERTS{alertstate="firing"}')}
    )
    assert not run.query('ALERTS{alertname="TraforettoAuthOff"}')


def test_no_token_handoff_or_env_value_reaches_a_log_or_a_span(run):
    api, value = run.cluster.api, "planted-env-value"
    good, forged = token(reusable=True), token(secret="another-secret-of-more-than-32-bytes")
    planted = {value, SECRET, *good.split(".")[1:], *forged.split(".")[1:]}

    def send(method, path, jwt=good, **options):
        answer = api(method, path, headers={"Authorization": f"Bearer {jwt}"}, **options)
        for hop in (*answer.history, answer):
            query = parse_qs(hop.url.query.decode())
            planted.update(query.get("handoff", []), query.get("placement", []))
        return answer

    def open_socket(url, **options):
        with suppress(InvalidStatus), connect(url.replace("http", "ws", 1), proxy=None, **options) as opened:
            return "".join(opened)
        return "refused"

    env = {"PLANTED": value}
    with api.create(env=env) as box:
        assert box.sh("echo $PLANTED $MORE", env={"MORE": value}) == f"{value} {value}"
        for path, body in (("/sandboxes", {"cpu": BROKEN_CPU}), (f"{box.path}/exec", {"command": "true"})):
            body |= {"workdir": "/absent", "env": env}
            assert send("POST", path, json=body).status_code >= 400
            assert send("POST", path, forged, json=body).status_code == 401
            for bad in ({"A=B": value}, {"A": f"{value}\0"}, {"A": [value]}, value):
                assert send("POST", path, json=body | {"env": bad}).status_code == 400
            assert send("POST", path, content=json.dumps(body)[:-1]).status_code == 400
        shown = send("GET", box.path)
        assert error_of(api.http.get(shown.url)) == (401, "token_replayed")
        assert api.http.get(box.created["url"], headers={"X-Traforetto-Token": good}).status_code == 200
        for path in (f"{box.path}/{good}?token={good}", f"/{good}?env[A]={value}", f"{box.path}?{value}"):
            assert send("GET", path).status_code in (400, 404)

        route = f"/exec/ws?command=printenv+A&env[A]={value}"
        signed = {"additional_headers": {"Authorization": f"Bearer {good}"}}
        assert '"exit"' in open_socket(api.url + box.path + route, **signed)
        assert '"exit"' in open_socket(box.created["url"] + route, subprotocols=[f"traforetto.token.{good}"])
        assert (
            open_socket(box.created["url"] + route, subprotocols=[f"traforetto.token.{forged}"]) == "refused"
        )
        for spoiled in ("%00", "%ff", "&rows=many", "&workdir=/absent"):
            assert '"exit"' not in open_socket(box.created["url"] + route + spoiled, **signed)

        line = f"GET {box.path}{route} HTTP/1.1\r\nHost: here\r\nAuthorization: Bearer {good}\r\n"
        upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\n"
        for rest in ("no colon\r\n", upgrade, f"{upgrade}Sec-WebSocket-Protocol: {good} @\r\n"):
            for service in run.services:
                with socket.create_connection(("127.0.0.1", urlsplit(service.url).port), 30) as raw:
                    raw.sendall(f"{line}{rest}\r\n".encode())
                    assert raw.recv(12) == b"HTTP/1.1 400"

    last = "ef" * 16
    for service in run.services:
        api("GET", f"{service.url}/absent", headers={"traceparent": f"00-{last}-{'12' * 8}-01"})
    eventually(lambda: len(run.collected.spans(trace_id=last)) == 2)
    assert len(planted) > 15
    assert any(line.get("logger") == "uvicorn.error" for line in run.worker.logs())
    recorded = run.collected.raw() + b"".join(service.log_path.read_bytes() for service in run.services)
    assert box.id.encode() in run.collected.raw()
    assert [secret for secret in planted if secret.encode() in recorded] == []
