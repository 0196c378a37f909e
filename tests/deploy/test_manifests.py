"""The deployment files, against schemas and the services' real settings. The tests beside this run them."""

import configparser
import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from tests.harness.tools import need
from traforetto.common.settings import ENV_PREFIX, load_settings
from traforetto.controller.settings import ControllerSettings
from traforetto.hub.settings import HubSettings
from traforetto.worker.settings import WorkerSettings

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]
WORKERS = ("worker-1", "worker-2")


def settings_of(arguments, variables, config_folder):
    """What the service would make of them. An unknown flag, variable or key fails."""
    kind, *words = arguments
    model = {"controller": ControllerSettings, "worker": WorkerSettings, "hub": HubSettings}[kind]
    flags = {name[2:].replace("-", "_"): value for name, value in (word.split("=", 1) for word in words)}
    config = flags.pop("config", None)
    named = {name.removeprefix(ENV_PREFIX).lower() for name in variables if name.startswith(ENV_PREFIX)}
    assert named <= model.model_fields.keys()
    return load_settings(model, flags, config and config_folder / Path(config).name, variables)


def composed(name):
    return settings_of(COMPOSE[name]["command"], COMPOSE[name]["environment"], ROOT / "deploy/compose")


def otel(name):
    return yaml.safe_load((ROOT / "otel" / name).read_text())


def test_compose_fits_its_schema():
    command = [
        sys.executable,
        "-m",
        "check_jsonschema",
        "--builtin-schema=compose-spec",
        ROOT / "compose.yaml",
    ]
    checked = subprocess.run(command, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr


@pytest.mark.parametrize("name", COMPOSE)
def test_a_compose_service_is_pinned_checked_on_loopback_and_mounts_files_that_exist(name):
    service = COMPOSE[name]
    images = (
        [service["image"]]
        if "image" in service
        else re.findall(r"FROM (\S+)", (ROOT / "Dockerfile").read_text())
    )
    assert images and all(re.search(r":v?\d+\.\d+\.\d+|^postgres:\d+\.\d+", image) for image in images)
    assert service["healthcheck"]["test"][0] == "CMD"
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
    sources = [volume.partition(":")[0] for volume in service.get("volumes", ())]
    assert all((ROOT / source).exists() for source in sources if source.startswith("."))


def test_the_host_the_controller_and_prometheus_all_reach_each_compose_service():
    jobs = {
        job["job_name"]: job["static_configs"][0]["targets"]
        for job in otel("prometheus.yaml")["scrape_configs"]
    }
    assert jobs == {
        "traforetto-controller": [f"fleet:{composed('controller').port}"],
        "traforetto-worker": [f"fleet:{composed(name).port}" for name in WORKERS],
    }
    for name in ("controller", *WORKERS):
        settings, service = composed(name), COMPOSE[name]
        url = f"http://127.0.0.1:{settings.port}"
        assert (service["network_mode"], settings.host) == ("service:fleet", "0.0.0.0")
        assert f"127.0.0.1:{settings.port}:{settings.port}" in COMPOSE["fleet"]["ports"]
        assert service["healthcheck"]["test"][-1] == f"{url}/health"
        assert f"secret:{settings.jwt_secret_file.parent}:ro" in service["volumes"]
        if name in WORKERS:
            assert (settings.advertise_url, settings.hostname) == (url, name)
            assert settings.controller == f"http://127.0.0.1:{composed('controller').port}"
            assert f"{name}:{settings.state_dir}" in service["volumes"]


def test_traces_have_a_way_to_the_store_and_dashboards_to_prometheus():
    collector = otel("collector.yaml")
    for part, names in collector["service"]["pipelines"]["traces"].items():
        assert set(names) == collector[part].keys()
    listening = collector["receivers"]["otlp"]["protocols"]["http"]["endpoint"]
    for name in ("controller", *WORKERS):
        endpoint = COMPOSE[name]["environment"]["OTEL_EXPORTER_OTLP_ENDPOINT"]
        assert endpoint == listening.replace("0.0.0.0", "http://collector")
    store = COMPOSE["jaeger"]["environment"]["COLLECTOR_OTLP_HTTP_HOST_PORT"]
    assert collector["exporters"]["otlphttp"]["endpoint"] == store.replace("0.0.0.0", "http://jaeger")

    (source,) = otel("grafana/provisioning/datasources/traforetto.yaml")["datasources"]
    (provider,) = otel("grafana/provisioning/dashboards/traforetto.yaml")["providers"]
    assert source["url"] == f"http://prometheus:{COMPOSE['prometheus']['ports'][0].rpartition(':')[2]}"
    assert f"./otel/grafana/dashboards:{provider['options']['path']}:ro" in COMPOSE["grafana"]["volumes"]
    dashboards = [json.loads(path.read_text()) for path in ROOT.glob("otel/grafana/dashboards/*.json")]
    assert {panel["datasource"]["uid"] for one in dashboards for panel in one["panels"]} == {source["uid"]}


def test_the_images_build_gets_every_file_of_the_package():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = {*project["tool"]["setuptools"]["package-dir"].values(), project["project"]["readme"]}
    assert needed <= set(re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE))


def variables_of(container):
    """As the kubelet fills them in: a reference sees only the variables above it."""
    known = {
        "metadata.name": "pod-0",
        "metadata.namespace": "ns",
        "status.hostIP": "192.0.2.1",
        "requests.cpu": "4",
    }
    variables = {}
    for entry in container.get("env", ()):
        if "valueFrom" in entry:
            (reference,) = entry["valueFrom"].values()
            variables[entry["name"]] = known[reference.get("fieldPath") or reference["resource"]]
        else:
            variables[entry["name"]] = re.sub(r"\$\((\w+)\)", lambda name: variables[name[1]], entry["value"])
    return variables


@pytest.mark.parametrize(
    ("overlay", "worker_url"),
    [("base", "http://pod-0.traforetto-worker.ns.svc:8081"), ("node-addresses", "http://192.0.2.1:8081")],
)
def test_kustomize_gives_valid_objects_whose_settings_agree(tmp_path, overlay, worker_url):
    folder = shutil.copytree(ROOT / "deploy/kubernetes", tmp_path / "kubernetes")
    (folder / "base/secret.env").write_text(f"TRAFORETTO_JWT_SECRET={'0' * 64}\n")
    built = subprocess.check_output([need("kubectl", "kubectl"), "kustomize", folder / overlay], text=True)
    objects = {(one["kind"], one["metadata"]["name"]): one for one in yaml.safe_load_all(built)}
    for one in objects.values():
        kubernetes_validate.validate(one, "1.33", strict=True)

    def checked(workload, service):
        pod = workload["template"]
        (container,) = pod["spec"]["containers"]
        settings = settings_of(container["args"], variables_of(container), folder / "base")
        assert pod["spec"]["enableServiceLinks"] is False
        assert service["selector"].items() <= pod["metadata"]["labels"].items()
        assert settings.port == container["ports"][0]["containerPort"] == service["ports"][0]["port"]
        assert (
            "TRAFORETTO_JWT_SECRET" in objects["Secret", container["envFrom"][0]["secretRef"]["name"]]["data"]
        )
        assert {"readinessProbe", "livenessProbe"} <= container.keys()
        return settings, container

    deployment = objects["Deployment", "traforetto-controller"]["spec"]
    stateful_set = objects["StatefulSet", "traforetto-worker"]["spec"]
    controller, _ = checked(deployment, objects["Service", "traforetto"]["spec"])
    worker, container = checked(stateful_set, objects["Service", stateful_set["serviceName"]]["spec"])
    assert (deployment["replicas"], deployment["strategy"]) == (1, {"type": "Recreate"})
    assert (worker.hostname, worker.advertise_url) == ("pod-0", worker_url)
    assert worker.controller == f"http://traforetto:{controller.port}"
    claim = stateful_set["volumeClaimTemplates"][0]["metadata"]["name"]
    assert {"name": claim, "mountPath": str(worker.state_dir)} in container["volumeMounts"]


@pytest.mark.parametrize("kind", ["controller", "worker", "hub"])
def test_a_systemd_unit_verifies_and_its_settings_load(tmp_path, kind):
    text = (ROOT / f"deploy/systemd/traforetto-{kind}.service").read_text()
    program, *arguments = shlex.split(re.search(r"ExecStart=(.*)", text)[1])
    assert settings_of(arguments, {}, ROOT / "deploy/systemd").jwt_secret_file
    unit = tmp_path / f"traforetto-{kind}.service"
    unit.write_text(text.replace(program, sys.executable))
    command = [need("systemd-analyze", "systemd"), "verify", unit]
    verified = subprocess.run(command, capture_output=True, text=True)
    # DelegateSubgroup came with systemd 254.
    complaints = [
        line for line in verified.stderr.splitlines() if unit.name in line and "DelegateSubgroup" not in line
    ]
    assert (verified.returncode, complaints) == (0, [])


def test_the_workers_unit_leaves_guests_running():
    unit = configparser.ConfigParser()
    unit.read(ROOT / "deploy/systemd/traforetto-worker.service")
    service = unit["Service"]
    assert (service["KillMode"], service["Delegate"], service["OOMPolicy"]) == ("process", "yes", "continue")
    assert not [key for key in service if key.startswith(("private", "protect", "runtime", "dynamic"))]
