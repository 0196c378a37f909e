"""Checks at start that the worker's account may run guests in its namespace, and that a pod would be admitted."""

import asyncio
from typing import TYPE_CHECKING

from traforetto.worker.drivers.base import Probe
from traforetto.worker.drivers.kubernetes.errors import KubernetesError
from traforetto.worker.drivers.kubernetes.manifests import Document
from traforetto.worker.drivers.kubernetes.settings import KubernetesSettings

if TYPE_CHECKING:
    from traforetto.worker.drivers.kubernetes.api import KubernetesApi

_RIGHTS = {
    "pods": ("create", "delete", "list", "watch"),
    # A WebSocket is a `get`, and since Kubernetes 1.35 a `create` as well.
    "pods/exec": ("create", "get"),
    "pods/portforward": ("create", "get"),
    "persistentvolumeclaims": ("create", "delete"),
}
_ROLE_FIX = "see that the namespace exists, and bind the Role of deploy/kubernetes/pods/sandboxes.yaml there"


async def obstacle(api: "KubernetesApi", settings: KubernetesSettings, sample_pod: Document) -> Probe | None:
    namespace = settings.kubernetes_namespace
    wanted = [(verb, resource) for resource, verbs in _RIGHTS.items() for verb in verbs]
    if settings.kubernetes_network_policies:
        wanted.append(("patch", "pods"))
    if settings.kubernetes_network_policies is not False:
        wanted += [("create", "networkpolicies"), ("patch", "networkpolicies")]
    allowed = await asyncio.gather(*(api.may(*right) for right in wanted))
    lacking = ", ".join(" ".join(right) for right, ok in zip(wanted, allowed, strict=True) if not ok)
    if lacking:
        return Probe(False, f"in the namespace {namespace}, its account may not: {lacking}", _ROLE_FIX)
    try:
        await api.create(sample_pod, dry_run=True)
    except KubernetesError as error:
        if error.status == 404:
            fix = f"kubectl create namespace {namespace}"
            return Probe(False, f"the cluster has no namespace {namespace}", fix)
        if "exceeded quota" not in str(error):  # a full quota is only temporary
            return Probe(False, f"no pod would be admitted: {error}", "check kubernetes_pod_template")
    return None
