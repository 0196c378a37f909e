"""From the Dockerfile and an empty cluster to a command, as docs/kubernetes.md goes."""

import json
import subprocess

import pytest

from tests.contract.survival import numbers
from tests.harness.kubernetes import BUSYBOX, REGISTRY, Kubernetes
from tests.harness.product_image import ROOT, build_image, import_base, offline_folder, run_buildah
from tests.harness.waiting import eventually

pytestmark = pytest.mark.timeout(1200)
IMAGE = f"{REGISTRY}/traforetto:1"
IN_NAMESPACE = "--namespace=traforetto"
CLI = (
    IN_NAMESPACE,
    "exec",
    "deployment/traforetto-controller",
    "--",
    "env",
    "TRAFORETTO_URL=http://traforetto:8080",
)


@pytest.fixture(scope="module")
def kube(tmp_path_factory):
    offline_folder()  # while there is a network
    with Kubernetes(tmp_path_factory.mktemp("kube")) as cluster:
        cluster.route_services()
        cluster.serve_names()
        cluster.add_disks(2)
        import_base(cluster)
        build_image(cluster, IMAGE)
        run_buildah(cluster, "push", "--quiet", "--tls-verify=false", "--compression-level=1", IMAGE)
        # Busybox stands in for the default image, which the node then has no need to pull.
        images = ("ctr", "--namespace=k8s.io", "images")
        cluster.run(*images, "pull", "--plain-http", BUSYBOX)
        cluster.run(*images, "tag", BUSYBOX, "docker.io/library/python:3.12-slim")
        cluster.run(ROOT / "deploy/kubernetes/pods/install", IMAGE, timeout=900)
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
