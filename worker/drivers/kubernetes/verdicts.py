"""Puts the cluster's verdicts in words for a guest's client: whether a pod runs, why not, and why a request failed."""

from traforetto.worker.drivers.kubernetes.manifests import CONTAINER, Document
from traforetto.worker.errors import DriverError, ImageError

DELETED = "its pod was deleted from outside, with its files"
_NO_IMAGE = ("ErrImagePull", "ImagePullBackOff", "ErrImageNeverPull", "InvalidImageName")
_NO_START = ("CreateContainerConfigError", "CreateContainerError", "RunContainerError", "CrashLoopBackOff")


class KubernetesError(DriverError):
    """A request that the API server refused. It is apart from `api.py`, which needs lightkube."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(f"the cluster refused ({status}): {message[:1000]}")
        self.status = status


def restarts_of(pod: Document) -> int:
    return int(_container(pod).get("restartCount", 0))


def is_running(pod: Document) -> bool:
    return "running" in _container(pod).get("state", {}) and why_gone(pod) is None


def why_gone(pod: Document) -> str | None:
    """Why a pod will never run again, or None if it may."""
    status, going = pod.get("status", {}), "deletionTimestamp" in pod["metadata"]
    if not going and status.get("phase") not in ("Failed", "Succeeded"):
        return None
    disruption = _condition(pod, "DisruptionTarget")
    if status.get("reason") == "Evicted" or disruption.get("status") == "True":
        return (
            f"its pod was evicted, with its files: {status.get('message') or disruption.get('message', '')}"
        )
    if going:
        return DELETED
    return f"its pod failed: {status.get('reason', '')} {status.get('message', '')}".strip()


def why_ended(pod: Document, restarts: int) -> str | None:
    """Why a pod that was running after this many `restarts` has stopped since, or None if it has not."""
    if gone := why_gone(pod):
        return gone
    container = _container(pod)
    if restarts_of(pod) <= restarts and not container.get("state", {}).keys() & {"terminated", "waiting"}:
        return None
    ending = _last_ending(container)
    if ending.get("reason") == "OOMKilled":
        return "its pod was killed for want of memory; restart it"
    return f"its pod's first process exited with {ending.get('exitCode')}; restart it. {ending.get('message', '')}"


def cannot_restart(pod: Document) -> bool:
    """Whether its container fails to start again, as when files in /dev/shm hold all of its memory."""
    return not is_running(pod) and _last_ending(_container(pod)).get("reason") == "StartError"


def why_not_started(pod: Document, image: str) -> DriverError | None:
    if gone := why_gone(pod):
        return DriverError(gone)
    container = _container(pod)
    waiting, ending = container.get("state", {}).get("waiting", {}), _last_ending(container)
    if waiting.get("reason") in _NO_IMAGE:
        return ImageError(f"the node cannot pull {image}: {waiting.get('message') or waiting['reason']}")
    if ending.get("reason") == "OOMKilled":
        return DriverError("its pod has too little memory to start")
    if ending or waiting.get("reason") in _NO_START:
        cause = ending.get("message") or waiting.get("message") or f"it exited with {ending.get('exitCode')}"
        return (ImageError if "/bin/sh" in cause else DriverError)(f"{image} did not start /bin/sh: {cause}")
    return None


def why_not_scheduled(pod: Document) -> str | None:
    if pod["spec"].get("nodeName"):
        return None
    return str(_condition(pod, "PodScheduled").get("message", "no scheduler has looked at it"))


def lacks_room(pod: Document) -> bool:
    cause = why_not_scheduled(pod) or ""
    return "Insufficient" in cause or "Too many pods" in cause


def _container(pod: Document) -> Document:
    statuses = pod.get("status", {}).get("containerStatuses", ())
    return next((status for status in statuses if status["name"] == CONTAINER), {})


def _last_ending(container: Document) -> Document:
    endings = (container.get(when, {}).get("terminated") for when in ("state", "lastState"))
    return next(filter(None, endings), {})


def _condition(pod: Document, kind: str) -> Document:
    return next((one for one in pod.get("status", {}).get("conditions", ()) if one["type"] == kind), {})
