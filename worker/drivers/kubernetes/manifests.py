"""Builds the Kubernetes objects that the driver creates: pods, volume claims and network policies."""

from typing import Any

from traforetto.worker.drivers.base import GuestSpec, VolumeClaim
from traforetto.worker.drivers.kubernetes.settings import KubernetesSettings
from traforetto.worker.drivers.private_networks import NOT_PUBLIC

Document = dict[str, Any]
CONTAINER = "guest"
HOME = "/home/sandbox"
WRITABLE = {"home": HOME, "tmp": "/tmp", "var-tmp": "/var/tmp"}
WORKER_LABEL, GUEST_LABEL, NETWORK_LABEL = "traforetto/worker", "traforetto/guest", "traforetto/network"
_MANAGED = {"app.kubernetes.io/managed-by": "traforetto"}
_UID = 1000
# It reaps orphans, and waits with nothing but the shell: a new terminal never has anything to read.
_FIRST_PROCESS = "trap exit TERM; while :; do (read -r _ </dev/ptmx || sleep 3600) 2>/dev/null & wait; done"
# Few images have an account with this id, and git, ssh and others need one.
_ACCOUNTS = {
    "passwd": f"root:x:0:0::/root:/bin/sh\nsandbox:x:{_UID}:{_UID}::{HOME}:/bin/sh\n"
    "nobody:x:65534:65534::/:/bin/false\n",
    "group": f"root:x:0:\ntty:x:5:\nsandbox:x:{_UID}:\nnogroup:x:65534:\n",
}


def pod_for(
    spec: GuestSpec, name: str, worker: str, settings: KubernetesSettings, template: Document
) -> Document:
    """The pod of a guest. Where the operator's template and the driver both set a field, the driver's holds."""
    volumes: list[Document] = [{"name": folder, "emptyDir": {}} for folder in WRITABLE]
    mounts: list[Document] = [{"name": folder, "mountPath": path} for folder, path in WRITABLE.items()]
    files = [
        {"path": file, "fieldRef": {"fieldPath": f"metadata.annotations['traforetto/{file}']"}}
        for file in _ACCOUNTS
    ]
    volumes.append({"name": "accounts", "downwardAPI": {"items": files}})
    mounts += [{"name": "accounts", "mountPath": f"/etc/{file}", "subPath": file} for file in _ACCOUNTS]
    for claimed in dict.fromkeys(claim_name(claim.volume_id) for claim in spec.claims):
        volumes.append({"name": claimed, "persistentVolumeClaim": {"claimName": claimed}})
    for claim in spec.claims:
        mounts = [mount for mount in mounts if mount["mountPath"] != claim.path]
        mounts.append(
            {"name": claim_name(claim.volume_id), "mountPath": claim.path, "readOnly": claim.read_only}
        )
    environment = {"HOME": HOME, "USER": "sandbox", "LOGNAME": "sandbox"}
    container = {
        "name": CONTAINER,
        "image": spec.image_version,
        "imagePullPolicy": "IfNotPresent",
        "command": ["/bin/sh", "-c", _FIRST_PROCESS],
        "workingDir": HOME,
        "env": [{"name": variable, "value": value} for variable, value in environment.items()],
        "resources": _resources(spec, settings),
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "capabilities": {"drop": ["ALL"]},
            "readOnlyRootFilesystem": True,
        },
        "volumeMounts": mounts,
    }
    network = {True: "none", None: "public", False: "unrestricted"}[settings.kubernetes_network_policies]
    own = {
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {
            "name": name,
            "labels": _MANAGED | {WORKER_LABEL: worker, GUEST_LABEL: spec.guest_id, NETWORK_LABEL: network},
            "annotations": {f"traforetto/{file}": text for file, text in _ACCOUNTS.items()},
        },
        "spec": {
            "hostname": "sandbox",
            "automountServiceAccountToken": False,
            "enableServiceLinks": False,
            # A stop signals process 1, which therefore has to be ours.
            "hostPID": False,
            "shareProcessNamespace": False,
            # Its files then outlast a kill for memory.
            "restartPolicy": "Always",
            "terminationGracePeriodSeconds": 1,
            "securityContext": {
                **dict.fromkeys(("runAsUser", "runAsGroup", "fsGroup"), _UID),
                "runAsNonRoot": True,
                "fsGroupChangePolicy": "OnRootMismatch",
            },
            "containers": [container],
            "volumes": volumes,
        },
    }
    usual = {"spec": {"securityContext": {"seccompProfile": {"type": "RuntimeDefault"}}}}
    merged: Document = _merged(_merged(usual, template), own)
    return merged


def claim_name(volume_id: str) -> str:
    return volume_id.lower().replace("_", "-")


def claim_for(claim: VolumeClaim, settings: KubernetesSettings) -> Document:
    return {
        "kind": "PersistentVolumeClaim",
        "metadata": {"name": claim_name(claim.volume_id), "labels": _MANAGED},
        "spec": {
            "accessModes": [settings.kubernetes_volume_access],
            "storageClassName": settings.kubernetes_storage_class,
            "resources": {"requests": {"storage": f"{claim.size_mib}Mi"}},
        },
    }


def network_policies() -> list[Document]:
    """The policies `none` and `public`, between which a pod's label chooses. They come first, so no pod starts open."""
    internet = {"to": [{"ipBlock": {"cidr": "0.0.0.0/0", "except": list(NOT_PUBLIC)}}]}
    name_server = {
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": "kube-system"}},
        "podSelector": {"matchLabels": {"k8s-app": "kube-dns"}},
    }
    names = {"to": [name_server], "ports": [{"protocol": kind, "port": 53} for kind in ("UDP", "TCP")]}
    return [
        {
            "kind": "NetworkPolicy",
            "metadata": {"name": f"traforetto-{network}", "labels": _MANAGED},
            "spec": {
                "podSelector": {"matchLabels": {NETWORK_LABEL: network}},
                "policyTypes": ["Ingress", "Egress"],
                "egress": egress,
            },
        }
        for network, egress in (("none", []), ("public", [internet, names]))
    ]


def _resources(spec: GuestSpec, settings: KubernetesSettings) -> Document:
    memory, disk_mib = {"memory": f"{spec.memory_mib}Mi"}, settings.kubernetes_disk_mib
    millicores = max(round(1000 * spec.cpu * settings.kubernetes_cpu_request), 1)
    return {
        "limits": memory | {"cpu": str(spec.cpu), "ephemeral-storage": f"{disk_mib}Mi"},
        "requests": memory | {"cpu": f"{millicores}m", "ephemeral-storage": f"{disk_mib // 8}Mi"},
    }


def _merged(below: Any, above: Any) -> Any:
    """Merge two documents. The entries of two lists are matched by their mount's path, or else by name."""
    if isinstance(below, dict) and isinstance(above, dict):
        return below | {name: _merged(below.get(name), value) for name, value in above.items()}
    if (
        isinstance(below, list)
        and isinstance(above, list)
        and all(isinstance(one, dict) for one in below + above)
    ):
        lower, upper = (
            {one.get("mountPath") or one.get("name"): one for one in each} for each in (below, above)
        )
        return list(_merged(lower, upper).values())
    return above
