"""Whether this account can run guests in this namespace."""

import asyncio
from collections.abc import Mapping, Sequence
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
_POLICY_RIGHTS = {"networkpolicies": ("create", "patch")}
_RELABEL_RIGHTS = {"pods": ("patch",)}


async def obstacle(api: "KubernetesApi", settings: KubernetesSettings, sample_pod: Document) -> Probe | None:
    namespace = settings.kubernetes_namespace
    tables: list[Mapping[str, Sequence[str]]] = [_RIGHTS]
    if settings.kubernetes_network_policies:
        tables.append(_RELABEL_RIGHTS)
    if settings.kubernetes_network_policies is not False:
        tables.append(_POLICY_RIGHTS)
    wanted = [(verb, resource) for table in tables for resource, verbs in table.items() for verb in verbs]
    answers = await asyncio.gather(
        *(
            api.may(verb, kind, "networking.k8s.io" if kind == "networkpolicies" else "")
            for verb, kind in wanted
        )
    )
    if lacking := [" ".join(right) for right, allowed in zip(wanted, answers, strict=True) if not allowed]:
        fix = (
            "see that the namespace exists, and bind the Role of deploy/kubernetes/pods/sandboxes.yaml there"
        )
        return Probe(False, f"in the namespace {namespace}, its account may not: {', '.join(lacking)}", fix)
    try:
        await api.create(sample_pod, dry_run=True)
    except KubernetesError as refusal:
        if refusal.status == 404:
            return Probe(
                False, f"the cluster has no namespace {namespace}", f"kubectl create namespace {namespace}"
            )
        if "exceeded quota" not in str(refusal):  # which passes
            return Probe(False, f"no pod would be admitted: {refusal}", "check kubernetes_pod_template")
    return None
