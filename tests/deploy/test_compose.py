"""compose.yaml under podman, with the hub's profile. Stand-ins replace the images of other projects."""

import importlib.util
import json
import os
import shutil
from pathlib import Path

import httpx
import pytest
import yaml

from tests.harness.debian import bootstrap, built_once
from tests.harness.enclosure import Enclosure
from tests.harness.product_image import ROOT, build_image, import_base, offline_folder, run_buildah
from tests.harness.tools import cached_tool, need
from tests.harness.waiting import eventually
from traforetto import Client, Sandbox

pytestmark = pytest.mark.timeout(1500)
SERVICES = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]
_CONFIG = """[containers]
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
log_driver = "k8s-file"
[engine]
cgroup_manager = "cgroupfs"
events_logger = "file"
runtime = "runc"
[network]
network_backend = "netavark"
network_config_dir = "/run/networks"
"""
_ANSWERING = "mkdir /tmp/api; touch /tmp/api/health /tmp/index.html; exec busybox httpd -f -h /tmp"
# Each has the paths, ports and variables of the image that it stands for. Debian's PostgreSQL and Prometheus are real.
STAND_INS = {
    "postgres": """RUN install -d -o postgres -m 700 /var/lib/postgresql/data /run/postgresql
RUN chmod 3777 /run/postgresql
USER postgres
ENV PGDATA=/var/lib/postgresql/data PATH=/usr/lib/postgresql/15/bin:/usr/bin
CMD test -s $PGDATA/PG_VERSION || { initdb -U $POSTGRES_USER -A $POSTGRES_HOST_AUTH_METHOD && \\
    echo "create database $POSTGRES_USER" | postgres --single postgres; } && exec postgres""",
    "prometheus": 'ENTRYPOINT ["prometheus"]',
    "collector": """COPY rotel /
RUN ln -s /bin/true /otelcol
ENTRYPOINT /rotel start --otlp-http-endpoint=0.0.0.0:4318 --exporter=blackhole""",
    "jaeger": f"CMD {_ANSWERING} -p 14269",
    "grafana": f"CMD {_ANSWERING} -p 3000",
}


def stand_in_base():
    installed = "busybox libpython3.11 postgresql prometheus wget"
    return built_once("test-stand-ins", installed, lambda folder: bootstrap(folder, installed, ":"))


@pytest.fixture(scope="module")
def compose(tmp_path_factory):
    need("/usr/lib/podman/aardvark-dns", "aardvark-dns"), need("podman", "podman"), need("runc", "runc")
    program, folder = cached_tool("kubernetes/bin/docker-compose"), tmp_path_factory.mktemp("compose")
    stand_in_base(), offline_folder()  # while there is a network
    with Enclosure(folder) as box:
        (folder / "containers.conf").write_text(_CONFIG)
        box.env |= {"CONTAINERS_CONF": f"{folder}/containers.conf", "DOCKER_HOST": "unix:///run/podman.sock"}
        import_base(box)
        build_image(box, "product")
        for name in [name for name, service in SERVICES.items() if "build" in service]:
            run_buildah(box, "tag", "product", f"docker.io/library/traforetto-{name}")
        import_base(box, "stand-in", stand_in_base())
        (context := folder / "context").mkdir()
        shutil.copy(
            Path(importlib.util.find_spec("rotel").origin).with_name("rotel-agent"), context / "rotel"
        )
        for name, lines in STAND_INS.items():
            (context / "Dockerfile").write_text(f"FROM stand-in\n{lines}\n")
            image = SERVICES[name]["image"]
            build_image(box, f"docker.io/{'' if '/' in image else 'library/'}{image}", context)
        box.spawn("podman", "system", "service", "--time=0", box.env["DOCKER_HOST"])
        # podman leaves health checks to systemd's timers, and there is no systemd here.
        box.spawn(
            "sh", "-c", "while sleep 2; do podman ps --quiet | xargs -r -n1 podman healthcheck run; done"
        )
        eventually(lambda: box.run("ls", "/run/podman.sock"))

        def run(*words):
            return box.run(program, f"--file={ROOT}/compose.yaml", "--profile=hub", *words)

        try:
            run("up", "--no-build", "--pull=never", "--wait", "--wait-timeout=240")
            yield run
        finally:
            print(run("logs", "--tail=15"))


def test_a_command_runs_by_a_token_and_by_a_key_and_prometheus_sees_the_fleet(compose, monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    token = compose(
        "exec", "-T", "controller", "traforetto", "token", "--client-id=ada", "--reusable"
    ).strip()
    keys = ("exec", "-T", "--env=TRAFORETTO_HUB_URL=http://127.0.0.1:8083", "hub", "traforetto", "keys")
    key = json.loads(compose(*keys, "create", "--client-id=ada", "--name=test", "--json"))["key"]
    with Sandbox.create(client=Client("http://127.0.0.1:8080", token=token)) as box:
        assert box.run("echo kept >note; python3 -c 'print(6 * 7)'; sudo id -u").stdout == "42\n0\n"
        compose("restart", "postgres", "hub")
        client = Client(hub_url="http://127.0.0.1:8083", api_key=key)
        eventually(lambda: compose(*keys))
        assert Sandbox.connect(box.id, client=client).run("cat note").stdout == "kept\n"

    def targets_up():
        answer = httpx.get("http://127.0.0.1:9090/api/v1/query", params={"query": "sum(up)"})
        return [series["value"][1] for series in answer.json()["data"]["result"]] == ["3"]

    eventually(targets_up, 90)
