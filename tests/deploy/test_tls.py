"""TLS in the services themselves, and in front of them by deploy/nginx.conf."""

import json
import ssl
import subprocess
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest
from websockets.sync.client import connect

from tests.harness.api import Api, stream_of
from tests.harness.cluster import TRAFORETTO, clean_env, free_port
from tests.harness.tools import need
from tests.harness.waiting import eventually
from tests.harness.web import write_certificate
from tests.telemetry.receivers import running

NGINX_CONF = Path(__file__).parents[2] / "deploy/nginx.conf"


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    write_certificate(folder := tmp_path_factory.mktemp("pki"))
    return SimpleNamespace(
        folder=folder,
        serving={"tls_cert_file": folder / "chain.pem", "tls_key_file": folder / "key.pem"},
        trusting={"tls_ca_file": folder / "chain.pem"},
        context=ssl.create_default_context(cafile=folder / "chain.pem"),
    )


@pytest.fixture(autouse=True)
def client_that_follows_long_redirects(monkeypatch):
    monkeypatch.setattr("websockets.http11.MAX_LINE_LENGTH", 65536)


def use_every_kind_of_route(url, worker_url, pki):
    api = Api(url, "alice", verify=pki.context)
    with api.http, api.create() as box:
        assert box.created["url"] == worker_url + box.path and worker_url.startswith("https://")
        content = bytes(range(256)) * 8192
        box.write("a b", content)
        assert box.read("a b") == content
        assert [one["sandbox_id"] for one in api.ok("GET", "/sandboxes")["sandboxes"]] == [box.id]
        value = "planted" * 2000
        socket_url = f"{url.replace('https', 'wss')}{box.path}/exec/ws?command=printenv+A&env[A]={value}"
        with connect(socket_url, ssl=pki.context, additional_headers=api.headers(), proxy=None) as opened:
            assert opened.socket.getpeername()[1] == httpx.URL(worker_url).port
            assert stream_of([json.loads(frame) for frame in opened], "stdout") == f"{value}\n".encode()


def test_both_services_serve_tls_and_a_worker_trusts_only_the_named_ca(make_cluster, pki):
    cluster = make_cluster(**pki.serving, **pki.trusting)
    cluster.admin = cluster.api_for("operator", admin=True, verify=pki.context)
    worker = cluster.add_worker(**pki.serving, **pki.trusting)
    use_every_kind_of_route(cluster.url, worker.url, pki)

    wary = cluster.new_worker(**pki.serving).launch()
    eventually(
        lambda: any("CERTIFICATE_VERIFY" in line["reason"] for line in wary.logs("heartbeat_failed")), 90
    )
    assert len(cluster.admin.ok("GET", "/workers")["workers"]) == 1


def test_a_missing_certificate_stops_start_up_by_name(tmp_path):
    command = [*TRAFORETTO, "controller", "--port=0", f"--tls-cert-file={tmp_path / 'absent.pem'}"]
    started = subprocess.run(command, env=clean_env(), capture_output=True, text=True, timeout=90)
    assert started.returncode != 0 and "tls_cert_file" in started.stderr and "Traceback" not in started.stderr


def nginx(folder, pki, port, service):
    folder.mkdir()
    site = NGINX_CONF.read_text()
    for shipped, here in {
        "listen 443": f"listen 127.0.0.1:{port}",
        "http://127.0.0.1:8080": service.url,
        "/etc/traforetto": str(pki.folder),
        "/var/log/nginx": str(folder),
    }.items():
        assert shipped in site
        site = site.replace(shipped, here)
    spools = "".join(
        f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    main = (
        f"daemon off; master_process off; pid pid; error_log stderr; events {{}} http {{ {spools}\n{site} }}"
    )
    (folder / "nginx.conf").write_text(main)
    return running([need("nginx", "nginx-light"), "-p", folder, "-c", "nginx.conf"], port, folder / "stderr")


def test_the_shipped_nginx_config_carries_every_kind_of_route_and_logs_no_query(make_cluster, pki, tmp_path):
    ports = free_port(), free_port()
    url, worker_url = (f"https://127.0.0.1:{port}" for port in ports)
    cluster = make_cluster(**pki.trusting)
    with ExitStack() as proxies:
        proxies.enter_context(nginx(tmp_path / "controller", pki, ports[0], cluster.controller))
        worker = cluster.add_worker(controller=url, advertise_url=worker_url, **pki.trusting)
        proxies.enter_context(nginx(tmp_path / "worker", pki, ports[1], worker))
        use_every_kind_of_route(url, worker_url, pki)
        assert httpx.get(f"{url}/metrics", verify=pki.context, trust_env=False).status_code == 404
    logged = "".join(path.read_text() for path in tmp_path.glob("*/*.log"))
    assert "/exec/ws" in logged and "planted" not in logged and "handoff" not in logged
