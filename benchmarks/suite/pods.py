"""Pods by the kubernetes driver, beside kubectl on the same cluster."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from time import perf_counter

from benchmarks.suite.results import Row, milliseconds
from benchmarks.suite.rig import COMMAND, Rig, deployed, say_hi
from tests.harness.kubernetes import BUSYBOX, REGISTRY, Kubernetes
from tests.harness.waiting import eventually

_STARTS = 12


def starts() -> Iterator[Row]:
    settings = {
        "kubernetes_namespace": "default",
        "kubernetes_image": BUSYBOX,
        "kubernetes_registries": REGISTRY,
    }
    warm, cold, theirs, execs, their_execs = (list[float]() for _ in range(5))
    with tempfile.TemporaryDirectory() as folder, Kubernetes(Path(folder)) as kube:
        deploy = partial(deployed, virtualization="kubernetes", image=BUSYBOX, **settings)
        env = {"KUBECONFIG": str(kube.kubeconfig)}
        with deploy(4, 1, worker_env=env) as pooled, deploy(4, 0, worker_env=env) as unpooled:

            def settle() -> None:
                pooled.wait_for_pool(1)
                eventually(lambda: len(kube.get("pods")) == 1, 120, 0.5)

            for _ in range(_STARTS):
                settle()
                warm.append(_start(pooled, execs))
                settle()
                cold.append(_start(unpooled, execs))
                settle()
                theirs.append(milliseconds(partial(_by_kubectl, kube)))
                their_execs.append(milliseconds(partial(_kubectl_exec, kube)))
                kube.kubectl("delete", "pod", "peer", "--now")
    peer = "`kubectl run`, `wait` and `exec`"
    yield Row("Warm TTI of a pod", "ms", warm, peer, theirs, at_most=0.1)
    yield Row("Cold TTI of a pod", "ms", cold, peer, theirs)
    yield Row("A short exec in a pod", "ms", execs, "`kubectl exec`", their_execs)


def _start(rig: Rig, execs: list[float]) -> float:
    began = perf_counter()
    with rig.create() as box:
        say_hi(box)
        taken = (perf_counter() - began) * 1000
        execs.append(milliseconds(partial(say_hi, box)))
    return taken


def _by_kubectl(kube: Kubernetes) -> None:
    kube.kubectl("run", "peer", f"--image={BUSYBOX}", "--command", "--", "sleep", "600")
    kube.kubectl("wait", "--for=condition=Ready", "pod/peer")
    _kubectl_exec(kube)


def _kubectl_exec(kube: Kubernetes) -> None:
    if kube.kubectl("exec", "peer", "--", "sh", "-c", COMMAND) != "hi\n":
        raise RuntimeError("the command gave the wrong output")
