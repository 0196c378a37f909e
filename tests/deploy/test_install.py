"""From the Dockerfile and an empty cluster to a command, as docs/kubernetes.md goes."""

import json
import shutil
import subprocess
import sys
from base64 import b64decode
from contextlib import suppress

import httpx
import pytest

from tests.contract.survival import numbers
from tests.harness.api import SECRET, Api, Box
from tests.harness.kubernetes import BUSYBOX, NODE_IP, REGISTRY, Kubernetes
from tests.harness.product_image import ROOT, build_image, import_base, offline_folder, run_buildah
from tests.harness.waiting import eventually

pytestmark = pytest.mark.timeout(1200)
IMAGE = f"{REGISTRY}/traforetto:1"
DEBIAN = "debian:12"  # the product's own image, as a guest
IN_NAMESPACE = "--namespace=traforetto"
CLI = (
    IN_NAMESPACE,
    "exec",
    "deployment/traforetto-controller",
    "--",
    "env",
    "TRAFORETTO_URL=http://traforetto:8080",
    "TRAFORETTO_CLIENT_ID=me",
)


@pytest.fixture(scope="module")
def kube(tmp_path_factory):
    offline_folder()  # while there is a network
    with Kubernetes(tmp_path_factory.mktemp("kube")) as cluster:
        cluster.route_services()
        cluster.serve_names()
        cluster.add_disks(3)
        import_base(cluster)
        build_image(cluster, IMAGE)
        run_buildah(cluster, "push", "--quiet", "--tls-verify=false", "--compression-level=1", IMAGE)
        # Busybox stands in for the default image, which the node then has no need to pull.
        images = ("ctr", "--namespace=k8s.io", "images")
        cluster.run(*images, "pull", "--plain-http", BUSYBOX)
        cluster.run(*images, "tag", BUSYBOX, "docker.io/library/python:3.12-slim")
        cluster.run(ROOT / "deploy/kubernetes/pods/install", IMAGE, timeout=900)
        cluster.run(*images, "tag", IMAGE, f"docker.io/library/{DEBIAN}")
        yield cluster


def test_a_command_runs_and_goes_on_while_the_worker_is_rolled(kube):
    def worker():
        return kube.get(IN_NAMESPACE, "pod/traforetto-worker-0")["metadata"]["uid"]

    assert kube.kubectl(*CLI, "traforetto", "run", "--", "echo", "hello") == "hello\n"
    box, before = kube.kubectl(*CLI, "traforetto", "create").strip(), worker()
    script = "seq 1000; until [ -e rolled ]; do sleep 0.2; done; seq 1001 100000; exit 7"
    words = [kube.programs / "kubectl", *CLI, "traforetto", "exec", box, "--", "sh", "-c", script]
    with subprocess.Popen(words, env=kube.env, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as running:
        first = running.stdout.readline()
        kube.kubectl(IN_NAMESPACE, "rollout", "restart", "statefulset/traforetto-worker")
        kube.kubectl(IN_NAMESPACE, "rollout", "status", "statefulset/traforetto-worker")
        kube.kubectl(*CLI, "traforetto", "exec", box, "--", "touch", "rolled")
        assert first + running.stdout.read() == numbers(100000)
    assert running.returncode == 7 and worker() != before


def test_a_key_from_the_hub_works_after_a_second_install(kube):
    hub = ("TRAFORETTO_HUB_URL=http://traforetto-hub:8082",)
    made = kube.kubectl(
        *CLI, *hub, "traforetto", "keys", "create", "--client-id=ada", "--name=test", "--json"
    )
    secret = kube.get(IN_NAMESPACE, "secret/traforetto")["data"]
    kube.run(ROOT / "deploy/kubernetes/pods/install", IMAGE)
    assert kube.get(IN_NAMESPACE, "secret/traforetto")["data"] == secret
    user = (*hub, "TRAFORETTO_JWT_SECRET=", f"TRAFORETTO_API_KEY={json.loads(made)['key']}")
    assert kube.kubectl(*CLI, *user, "traforetto", "run", "--", "id", "-u") == "1000\n"
    eventually(lambda: '"ready": 0' not in kube.kubectl(*CLI, "traforetto", "workers", "--json"), 120)


def test_a_debian_guest_runs_code_and_keeps_its_files(kube):
    def traforetto(*words):
        return kube.kubectl(*CLI, "traforetto", *words).strip()

    box = traforetto("create", "--image", DEBIAN)
    assert traforetto("code", box, "open('note', 'w').write('kept'); 6 * 7") == "42"
    traforetto("exec", box, "--", "sh", "-c", "git init -q repo && git -C repo status")
    traforetto("hibernate", box)
    assert (
        traforetto("exec", box, "--", "sh", "-c", "cat note; git -C repo rev-parse --git-dir") == "kept.git"
    )
    traforetto("rm", box)


def test_e2bs_sdk_needs_only_the_hub(kube):
    url = f"http://{kube.get(IN_NAMESPACE, 'service/traforetto-hub')['spec']['clusterIP']}:8082"
    secret = b64decode(kube.get(IN_NAMESPACE, "secret/traforetto")["data"]["TRAFORETTO_JWT_SECRET"]).decode()
    key = Api(url, "operator", secret, admin=True).ok(
        "POST", "/api/keys", json={"client_id": "bo", "name": "e2b"}
    )
    env = {"E2B_API_URL": url, "E2B_SANDBOX_URL": url, "E2B_DOMAIN": "localhost", "E2B_API_KEY": key["key"]}
    program = """import e2b
with e2b.Sandbox.create() as box:
    box.files.write("note", "in a pod")
    print(box.commands.run("cat note").stdout)"""
    assert subprocess.check_output([sys.executable, "-c", program], env=env) == b"in a pod\n"


def test_privileged_workers_run_containers_for_a_client_outside(kube, tmp_path):
    shutil.copytree(ROOT / "deploy/kubernetes", tmp_path / "shipped")
    (tmp_path / "shipped/base/secret.env").write_text(f"TRAFORETTO_JWT_SECRET={SECRET}\n")
    smaller = {
        "op": "replace",
        "path": "/spec/template/spec/containers/0/resources/requests/cpu",
        "value": "10m",
    }
    own = {
        "resources": ["shipped/node-addresses"],
        "namespace": "privileged",
        "replicas": [{"name": "traforetto-worker", "count": 1}],
        "images": [{"name": "traforetto", "newName": IMAGE.removesuffix(":1"), "newTag": "1"}],
        "patches": [
            {"target": {"kind": kind}, "patch": json.dumps([smaller])}
            for kind in ("Deployment", "StatefulSet")
        ],
    }
    (tmp_path / "kustomization.yaml").write_text(json.dumps(own))
    # The node has room for only one install.
    kube.kubectl(IN_NAMESPACE, "scale", "statefulset,deployment", "--all", "--replicas=0")
    kube.kubectl("apply", "--kustomize", tmp_path)
    for service in ("pod/traforetto-worker-0", "deployment/traforetto-controller"):
        condition = "Ready" if service.startswith("pod") else "Available"
        eventually(lambda service=service: kube.get("--namespace=privileged", service))
        kube.kubectl(
            "wait", "--namespace=privileged", "--timeout=300s", f"--for=condition={condition}", service
        )
    api = Api(f"http://{NODE_IP}:30080", "alice")

    def created():
        with suppress(httpx.TransportError):
            return api.ok("POST", "/sandboxes")

    with Box(api, eventually(created, 120)) as box:
        assert box.sh("sudo id -u; python3 -c 'print(6 * 7)'") == "0\n42"
