"""The driver on a real cluster, with the shipped Role, under the `restricted` level. One file, so one cluster."""

import json
import random
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

from tests.chaos.client import LaneClient
from tests.chaos.outages import Outages
from tests.contract.driver import DriverContract
from tests.contract.execs import ExecContract, unique
from tests.contract.files import FileContract
from tests.contract.shells import ShellContract
from tests.contract.survival import SurvivalContract, numbers, outage_of, started
from tests.harness.api import Box, error_of
from tests.harness.cluster import Cluster
from tests.harness.kubernetes import BUSYBOX, REGISTRY, Kubernetes
from tests.harness.waiting import eventually
from tests.worker.drivers.container.image_building import build, entry
from traforetto.worker.drivers.catalog import DriverSettings, build_drivers

NAMESPACE = "traforetto-sandboxes"
SETTINGS = {
    "kubernetes_namespace": NAMESPACE,
    "kubernetes_image": BUSYBOX,
    "kubernetes_registries": REGISTRY,
    "kubernetes_cpu_request": 0.02,
}


@pytest.fixture(scope="module")
def kube(tmp_path_factory):
    with Kubernetes(tmp_path_factory.mktemp("kube")) as cluster, pytest.MonkeyPatch.context() as patch:
        cluster.kubectl("create", "namespace", "traforetto")
        cluster.kubectl("create", "serviceaccount", "traforetto-worker", "--namespace=traforetto")
        cluster.kubectl(
            "apply", "--filename", Path(__file__).parents[4] / "deploy/kubernetes/pods/sandboxes.yaml"
        )
        eventually(lambda: cluster.get("serviceaccount/default", "--namespace", NAMESPACE))
        patch.setenv("KUBECONFIG", str(cluster.kubeconfig_for("traforetto", "traforetto-worker")))
        yield cluster
        eventually(lambda: pods_in(cluster) == [], 120)


def pods_in(kube):
    return kube.get("pods", "--namespace", NAMESPACE)


def pod_of(kube, box):
    token = box.sh("cat /proc/1/mountinfo")
    [pod] = [pod for pod in pods_in(kube) if pod["metadata"]["uid"] in token]
    return pod


def new_fleet(folder, count=1, config="", **settings):
    cluster = Cluster(folder, config=config, default_virtualization="kubernetes")
    try:
        cluster.add_workers(count, drivers=None, keepalive_seconds=2, **SETTINGS | settings)
    except BaseException:
        cluster.close()
        raise
    return cluster


@pytest.fixture(scope="module")
def fleet(kube, tmp_path_factory):
    room = {"cpu_cores": 64, "memory_mib": 64 * 512, "kubernetes_schedule_seconds": 25}
    with new_fleet(tmp_path_factory.mktemp("pods"), **room) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def guest(fleet):
    with fleet.api.create(ttl_seconds=3600) as box:
        yield box


class TestDriver(DriverContract):
    virtualization = "kubernetes"

    @pytest.fixture
    def driver_settings(self, kube):
        return SETTINGS


class TestExecs(ExecContract):
    repeats = 30


class TestFiles(FileContract):
    pass


class TestShells(ShellContract):
    pass


class TestAWorkerThatIsKilled:
    lines = 1_000_000
    test_output = SurvivalContract.test_busy_and_ended_commands_lose_nothing
    test_input = SurvivalContract.test_input_arrives_once_and_the_client_sees_no_error

    @pytest.fixture
    def outage(self, fleet):
        return outage_of(fleet, fleet.workers[0], signal.SIGKILL)


def test_a_pod_is_confined_and_labelled(kube, guest):
    assert guest.sh("id; grep -E 'CapEff|NoNewPrivs|Seccomp:' /proc/self/status").split() == [
        *("uid=1000(sandbox)", "gid=1000(sandbox)", "groups=1000(sandbox)"),
        *("CapEff:", "0" * 16, "NoNewPrivs:", "1", "Seccomp:", "2"),
    ]
    assert guest.run("touch /bin/new").code == guest.run("ls /var/run/secrets").code == 1
    guest.sh("touch ~/own /tmp/own /var/tmp/own")
    assert error_of(guest("POST", "/exec", json={"command": "true", "user": "root"})) == (400, "invalid_user")
    assert error_of(guest("POST", "/snapshots", json={"name": "a"}))[1] == "unsupported"
    assert error_of(guest("PATCH", "/network", json={"network": "none"}))[1] == "unsupported"
    pod = pod_of(kube, guest)
    assert pod["metadata"]["labels"].keys() >= {"traforetto/worker", "traforetto/guest"}
    assert pod["metadata"]["labels"]["traforetto/network"] == "public"
    policies = kube.get("networkpolicies", "--namespace", NAMESPACE)
    assert "traforetto-public" in [policy["metadata"]["name"] for policy in policies]
    assert pod["spec"]["containers"][0]["resources"]["limits"].items() >= {("cpu", "1"), ("memory", "512Mi")}
    stats = guest.ok("GET", "/stats")
    assert stats["cpu_seconds"] > 0 and 0 < stats["memory_used_bytes"] <= 512 << 20


def test_no_command_or_value_reaches_the_clusters_audit_log(kube, guest):
    secret = unique()
    for tty in (False, True):
        assert guest.sh(f"echo $KEY # {secret}", env={"KEY": secret}, tty=tty) == secret
    guest.write(secret, b"")
    assert "/exec?" in (log := (kube.folder / "audit.log").read_text()) and secret not in log


def test_an_abandoned_download_and_orphans_leave_no_process(guest):
    guest.sh("truncate -s 2G huge; (sleep 0.1 &)")
    with guest.api.http.stream(
        "GET", f"{guest.created['url']}/files?path=huge", headers=guest.api.headers()
    ) as got:
        next(got.iter_bytes())
    eventually(lambda: not {"./huge", "Z"} & set(guest.sh("ps -o stat,args").split()))
    guest.sh("rm huge")


def test_ports_and_previews(guest):
    assert error_of(guest("GET", "/ports/8000/page"))[1] == "port_unreachable"
    content = random.Random(1).randbytes(8 << 20)
    guest.write("site/page", content)
    guest.sh("httpd -p 127.0.0.1:8000 -h site")
    assert guest("GET", "/ports/8000/page").content == content
    preview = httpx.URL(guest.ok("POST", "/previews", json={"port": 8000})["url"])
    url, host = preview.copy_with(host="127.0.0.1", path="/page"), {"host": preview.netloc.decode()}
    assert httpx.get(url, headers=host, trust_env=False).content == content


def test_a_warm_pod_is_taken_and_its_image_is_not_pulled_again(kube, guest, tmp_path):
    pulls = len(kube.registry.requests("", "/busybox/"))
    with new_fleet(
        tmp_path, config=f'[[pool]]\nimage = "{BUSYBOX}"\nmin_count = 1', max_warm_guests=1
    ) as fleet:
        eventually(fleet.warm, 120)
        with fleet.api.create(command="echo main") as box:
            assert (box.created["start_type"], box.sh("echo hi")) == ("warm", "hi")
            name = pod_of(kube, box)["metadata"]["name"]
            box.ok("PATCH", "/lease?ttl_seconds=1")
            eventually(lambda: name not in [pod["metadata"]["name"] for pod in pods_in(kube)], 60)
    assert pulls and len(kube.registry.requests("", "/busybox/")) == pulls


def test_warm_pods_give_way_on_a_node_that_is_full(kube, guest, tmp_path):
    def millicores(text):
        return int(text[:-1]) if text.endswith("m") else 1000 * int(text)

    cores = millicores(kube.get("node/node")["status"]["allocatable"]["cpu"]) // 1000
    config = f'[[pool]]\nimage = "{BUSYBOX}"\ncpu = {cores}\nmin_count = 1'
    room = {
        "cpu_cores": 4 * cores,
        "memory_mib": 512 * cores,
        "max_warm_guests": 1,
        "kubernetes_cpu_request": 0.6,
    }
    with new_fleet(tmp_path, config=config, **room) as fleet:
        eventually(fleet.warm, 120)
        with fleet.api.create(cpu=cores, memory_mib=64) as box:
            assert (box.created["start_type"], box.sh("echo hi")) == ("cold", "hi")


def test_a_hibernating_sandbox_has_no_pod_and_its_files_come_back(kube, fleet):
    with fleet.api.create() as box:
        box.sh("mkdir .hidden; echo kept >.hidden/a; chmod 640 .hidden/a; ln -s a /tmp/link; sleep 600 &")
        name = pod_of(kube, box)["metadata"]["name"]
        assert box.ok("POST", "/hibernate")["kept"] == ["disk"]
        eventually(lambda: name not in [pod["metadata"]["name"] for pod in pods_in(kube)], 60)
        with Box(fleet.api, box.ok("POST", "/fork", json={})) as fork:
            for each in (box, fork):
                assert each.sh("cat .hidden/a; stat -c %a .hidden/a; readlink /tmp/link") == "kept\n640\na"


def test_a_pod_whose_files_cannot_be_packed_is_kept(fleet):
    with fleet.api.create() as box:
        box.sh("echo kept >closed; chmod 0 closed; sleep 601 &")
        assert box.ok("POST", "/restart")["state"] == "running"
        assert box.sh("chmod 600 closed; cat closed; ps | grep -c '[s]leep 601' || true") == "kept\n0"
    assert fleet.workers[0].logs("pod_kept")


def test_a_volume_is_a_claim(kube, fleet):
    kube.add_disks(1)
    fleet.api.ok("POST", "/volumes", json={"name": "data", "size_mib": 64})
    with fleet.api.create(volumes={"/home/sandbox/deep/data": "data"}) as writer:
        writer.sh("echo shared >deep/data/note; echo own >note")
        writer.ok("POST", "/stop")
        [packed] = fleet.workers[0].state_dir.glob("kubernetes/guests/*/files.tar")
        assert b"own\n" in packed.read_bytes() and b"shared" not in packed.read_bytes()
        writer.ok("POST", "/start")
        assert writer.sh("cat note deep/data/note") == "own\nshared"
        with fleet.api.create(volumes={"/in": {"name": "data", "read_only": True}}) as reader:
            assert reader.sh("cat /in/note") == "shared" and reader.run("touch /in/new").code == 1
        assert error_of(fleet.api("DELETE", "/volumes/data")) == (409, "volume_in_use")
    [claim] = kube.get("persistentvolumeclaims", "--namespace", NAMESPACE)
    assert claim["spec"]["resources"]["requests"] == {"storage": "64Mi"}
    fleet.api.ok("DELETE", "/volumes/data")
    eventually(lambda: kube.get("persistentvolumeclaims", "--namespace", NAMESPACE) == [], 60)


def test_a_pod_that_cannot_start_says_why_and_is_not_left(kube, fleet, guest):
    def refusal(**body):
        answer = fleet.api("POST", "/sandboxes", json=body)
        return f"{error_of(answer)[1]} {answer.json()['error']['message']}"

    kube.registry.push("no-shell:1", build(entry("file"), shell=False))
    assert refusal(image=f"{REGISTRY}/absent:1").startswith("image_unavailable image: the node cannot pull")
    assert "did not start /bin/sh" in refusal(image=f"{REGISTRY}/no-shell:1")
    assert "kubernetes_registries" in refusal(image="python:3")
    assert "unsatisfiable network" in refusal(network="none")
    assert "Insufficient memory" in refusal(cpu=60)
    kube.kubectl("create", "quota", "full", "--hard=pods=1", "--namespace", NAMESPACE)
    try:
        eventually(lambda: kube.get("quota/full", "--namespace", NAMESPACE).get("status"))
        assert "exceeded quota: full" in refusal()
    finally:
        kube.kubectl("delete", "quota", "full", "--namespace", NAMESPACE)
    eventually(lambda: len(pods_in(kube)) == 1, 60)


def test_a_pod_that_is_ended_from_outside_says_how(kube, fleet):
    def error_in(box):
        return eventually(lambda: box.ok("GET")["error"], 120)

    with (
        fleet.api.create() as deleted,
        fleet.api.create() as evicted,
        fleet.api.create(memory_mib=32) as starved,
    ):
        names = [pod_of(kube, box)["metadata"]["name"] for box in (deleted, evicted)]
        running = started(deleted, "echo; sleep 600")
        kube.kubectl("delete", "pod", names[0], "--namespace", NAMESPACE, "--wait=false")
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": names[1]}}
        path = f"/api/v1/namespaces/{NAMESPACE}/pods/{names[1]}/eviction"
        kube.kubectl("create", "--raw", path, "--filename=-", input=json.dumps(eviction))
        # Killing its processes frees none of this, so under either version of cgroups all of them go.
        starved.start("while :; do cat /dev/zero >/dev/shm/filling; done")
        assert (
            "deleted from outside" in error_in(deleted) and deleted.finish(running).info["state"] != "running"
        )
        assert "was evicted" in error_in(evicted)
        assert "for want of memory" in error_in(starved)
        assert {box.ok("POST", "/restart")["state"] for box in (deleted, starved)} == {"running"}


def test_a_template_adds_fields_and_the_network_follows_a_label(kube, tmp_path):
    kube.apply(
        {
            "apiVersion": "node.k8s.io/v1",
            "kind": "RuntimeClass",
            "metadata": {"name": "own"},
            "handler": "runc",
        }
    )
    (template := tmp_path / "pod.yaml").write_text(
        "spec:\n  runtimeClassName: own\n  nodeSelector: {kubernetes.io/hostname: node}\n"
        "  imagePullSecrets: [{name: login}]\n  automountServiceAccountToken: true\n"
        "  containers: [{name: guest, env: [{name: FROM, value: template}]}]\n",
        encoding="utf-16",
    )
    settings = {"kubernetes_pod_template": template, "kubernetes_network_policies": "true"}
    with new_fleet(tmp_path, **settings) as fleet, fleet.api.create() as box:

        def label():
            return pod_of(kube, box)["metadata"]["labels"]["traforetto/network"]

        spec = pod_of(kube, box)["spec"]
        assert (spec["runtimeClassName"], spec["imagePullSecrets"]) == ("own", [{"name": "login"}])
        assert box.sh("echo $FROM") == "template" and spec["automountServiceAccountToken"] is False
        assert label() == box.created["network"] == "public"
        box.ok("POST", "/restart")
        assert label() == "public"
        assert box.ok("PATCH", "/network", json={"network": "none"})["network"] == label() == "none"
        hosts = {"network": {"allow": ["example.org"]}}
        for refused in (box("PATCH", "/network", json=hosts), fleet.api("POST", "/sandboxes", json=hosts)):
            assert error_of(refused)[1] == "unsupported"
        box.ok("POST", "/stop")
        fleet.workers[0].settings["kubernetes_network_policies"] = "false"
        fleet.restart(fleet.workers[0])
        assert error_of(box("POST", "/start"))[1] == "unsupported"
    policies = {
        one["metadata"]["name"]: one["spec"] for one in kube.get("networkpolicies", "--namespace", NAMESPACE)
    }
    assert policies["traforetto-none"] == {
        "podSelector": {"matchLabels": {"traforetto/network": "none"}},
        "policyTypes": ["Ingress", "Egress"],
    }


async def test_a_start_names_what_is_wrong_with_the_namespace_the_rights_or_the_template(
    kube, tmp_path, monkeypatch
):
    async def complaint(template="{}", **settings):
        (path := tmp_path / "pod.yaml").write_text(template)
        given = DriverSettings(**SETTINGS | settings, kubernetes_pod_template=path)
        driver = build_drivers(given, tmp_path, "probe")["kubernetes"]
        probe = await driver.probe()
        await driver.close()
        assert not probe.usable
        return probe.detail

    assert "may not: create pods, delete pods" in await complaint(kubernetes_namespace="default")
    assert "violates PodSecurity" in await complaint("spec: {hostNetwork: true}")
    assert "no field spec.runtimeClass" in await complaint("spec: {runtimeClass: gvisor}")
    assert "nodeSelector" in await complaint("spec: {nodeSelector: 3}")
    monkeypatch.setenv("KUBECONFIG", str(kube.kubeconfig))
    assert "has no namespace absent" in await complaint(kubernetes_namespace="absent")
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "absent"))
    assert "found no account" in await complaint()


def test_a_command_outlasts_the_api_server_and_the_watch_goes_on(kube, fleet, guest):
    def health():
        answer = fleet.admin("GET", f"{fleet.workers[0].url}/health")
        return answer.status_code, answer.json()["components"]["kubernetes"]

    running = started(guest, "seq 1000; read -r _; seq 1001 300000", interactive=True)
    kube.api_server.kill()
    try:
        eventually(lambda: health() == (503, "down"))
        assert "API server" in guest("GET", "/files?path=any").text
    finally:
        kube.start_api_server()
    eventually(lambda: health() == (200, "ok"), 60)
    guest.ok("POST", f"/exec/{running}/stdin", content=b"\n")
    assert guest.finish(running).stdout == numbers(300000)
    with fleet.api.create() as later:
        assert later.sh("echo hi") == "hi"


def test_kills_lose_nothing_and_leave_no_pod(kube, guest, tmp_path):
    stop, killer = threading.Event(), random.Random(1)
    with (
        new_fleet(tmp_path, max_warm_guests=2, log_level="warning") as fleet,
        ThreadPoolExecutor(3) as threads,
    ):
        [worker] = fleet.workers
        clients = [LaneClient(fleet.api_for(f"client-{n}"), n, Outages()) for n in range(3)]
        for client in clients:
            client.most_sandboxes = 1
            client.create()
        working = [threads.submit(client.work, stop, stop) for client in clients]
        try:
            for _ in range(6):
                if not stop.wait(killer.uniform(0.5, 5)):
                    fleet.restart(killer.choice([worker, worker, fleet.controller]))
        finally:
            stop.set()
        for future, client in zip(working, clients, strict=True):
            future.result()
            client.finish()
        assert sum(client.done["interrupted"] for client in clients) and worker.stop() == 0
        assert worker.guest_folders() == []
    eventually(lambda: len(pods_in(kube)) == 1, 120)
