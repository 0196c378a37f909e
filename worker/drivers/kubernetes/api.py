"""The client for the Kubernetes API server, built on lightkube. Objects go in and out as plain dictionaries."""

import asyncio
import os
import socket
from collections.abc import AsyncGenerator, Iterator, Mapping
from contextlib import aclosing, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import httpx2
import yaml
from lightkube import ApiError, AsyncClient, ConfigError, KubeConfig
from lightkube.config.client_adapter import user_auth, verify_cluster
from lightkube.resources.authorization_v1 import SelfSubjectAccessReview
from lightkube.resources.core_v1 import PersistentVolumeClaim, Pod
from lightkube.resources.networking_v1 import NetworkPolicy
from msgspec import DecodeError, ValidationError, json
from websockets import InvalidStatus, Subprotocol, WebSocketException
from websockets.asyncio.client import ClientConnection, connect

from traforetto.worker.drivers.base import Probe
from traforetto.worker.drivers.kubernetes.manifests import Document
from traforetto.worker.drivers.kubernetes.verdicts import KubernetesError
from traforetto.worker.errors import DriverError

_KINDS: dict[str, Any] = {
    kind.__name__: kind for kind in (Pod, PersistentVolumeClaim, NetworkPolicy, SelfSubjectAccessReview)
}
_RESPONSE_SECONDS = 10
_PROBE_AFTER_SECONDS = 30
_RIGHTS = {
    "pods": ("create", "delete", "list", "watch"),
    # A WebSocket is a `get`, and since Kubernetes 1.35 a `create` as well.
    "pods/exec": ("create", "get"),
    "pods/portforward": ("create", "get"),
    "persistentvolumeclaims": ("create", "delete"),
}
_ROLE_FIX = "see that the namespace exists, and bind the Role of deploy/kubernetes/pods/sandboxes.yaml there"


class KubernetesApi:
    def __init__(self, namespace: str) -> None:
        """Read the kubeconfig or the pod's service account. It makes no request."""
        try:
            # lightkube would put the pod's own account ahead of KUBECONFIG.
            path = os.environ.get("KUBECONFIG", "").partition(os.pathsep)[0]
            config = (KubeConfig.from_file(path) if path else KubeConfig.from_env()).get()
            if config is None or config.user is None:
                raise ConfigError("its context names no user")
            self._ssl_context = verify_cluster(config.cluster, config.user, config.abs_file)
            self._auth = user_auth(config.user)
            self._client = AsyncClient(
                config, namespace, httpx2.Timeout(_RESPONSE_SECONDS), field_manager="traforetto"
            )
        except yaml.YAMLError:  # its message would quote the file
            raise DriverError("the kubeconfig is not YAML") from None
        except (ConfigError, OSError, LookupError, TypeError, AttributeError, ValidationError) as error:
            raise DriverError(f"found no account for a cluster: {error}") from None
        self.server = config.cluster.server.rstrip("/")
        self._namespace = namespace

    async def create(self, document: Document, dry_run: bool = False) -> Document:
        with self._as_driver_errors():
            created: Document = (await self._client.create(_typed(document), dry_run=dry_run)).to_dict()
        return created

    async def apply(self, document: Document) -> None:
        with self._as_driver_errors():
            await self._client.apply(_typed(document), force=True)

    async def label(self, pod: str, labels: dict[str, str]) -> None:
        with self._as_driver_errors():
            await self._client.set(Pod, pod, labels=dict(labels))

    async def delete(self, kind: str, name: str) -> None:
        """Delete an object, if it exists."""
        try:
            with self._as_driver_errors():
                await self._client.delete(_KINDS[kind], name)
        except KubernetesError as error:
            if error.status != 404:
                raise

    async def pods(self, labels: dict[str, str]) -> tuple[list[Document], str]:
        """List pods, and return them with the resource version to watch from."""
        with self._as_driver_errors():
            listed = self._client.list(Pod, labels=dict(labels), chunk_size=200)
            return [pod.to_dict() async for pod in listed], listed.resourceVersion

    async def changes(
        self, labels: dict[str, str], version: str
    ) -> AsyncGenerator[tuple[str, Document], None]:
        events: Any = self._client.watch(Pod, labels=dict(labels), resource_version=version)
        with self._as_driver_errors():
            async with aclosing(events):
                async for kind, pod in events:
                    yield kind, pod.to_dict()

    async def may(self, verb: str, resource: str) -> bool:
        name, _, part = resource.partition("/")
        asked = {
            "namespace": self._namespace,
            "verb": verb,
            "group": "networking.k8s.io" if name == "networkpolicies" else "",
            "resource": name,
            "subresource": part,
        }
        review = await self.create({"kind": "SelfSubjectAccessReview", "spec": {"resourceAttributes": asked}})
        return bool(review["status"].get("allowed"))

    async def obstacle(self, sample_pod: Document, network_policies: bool | None) -> Probe | None:
        """Check that the worker's account may run guests in its namespace, and that a pod would be admitted."""
        wanted = [(verb, resource) for resource, verbs in _RIGHTS.items() for verb in verbs]
        if network_policies:
            wanted.append(("patch", "pods"))
        if network_policies is not False:
            wanted += [("create", "networkpolicies"), ("patch", "networkpolicies")]
        allowed = await asyncio.gather(*(self.may(*right) for right in wanted))
        lacking = ", ".join(" ".join(right) for right, ok in zip(wanted, allowed, strict=True) if not ok)
        if lacking:
            return Probe(
                False, f"in the namespace {self._namespace}, its account may not: {lacking}", _ROLE_FIX
            )
        try:
            await self.create(sample_pod, dry_run=True)
        except KubernetesError as error:
            if error.status == 404:
                fix = f"kubectl create namespace {self._namespace}"
                return Probe(False, f"the cluster has no namespace {self._namespace}", fix)
            if "exceeded quota" not in str(error):  # a full quota is only temporary
                return Probe(False, f"no pod would be admitted: {error}", "check kubernetes_pod_template")
        return None

    async def stream(self, pod: str, what: str, query: Mapping[str, Any], protocol: str) -> ClientConnection:
        """Open a WebSocket to a pod. lightkube's own exec holds all output until the end, and it forwards no port."""
        url = f"{self.server}/api/v1/namespaces/{self._namespace}/pods/{pod}/{what}?{urlencode(query, True)}"
        with self._as_driver_errors():
            async with aclosing(
                (self._auth or httpx2.Auth()).async_auth_flow(httpx2.Request("GET", url))
            ) as flow:
                request = await anext(flow)
                try:
                    return await self._connect(request, protocol)
                except InvalidStatus as error:
                    if error.response.status_code != 401:
                        raise
                    try:
                        request = await flow.asend(httpx2.Response(401))  # which reads the token anew
                    except StopAsyncIteration:
                        raise error from None
                return await self._connect(request, protocol)

    async def close(self) -> None:
        await self._client.close()

    async def _connect(self, request: httpx2.Request, protocol: str) -> ClientConnection:
        authorization = request.headers.get("authorization")
        connection = await connect(
            "ws" + str(request.url).removeprefix("http"),
            ssl=self._ssl_context if request.url.scheme == "https" else None,
            additional_headers={"Authorization": authorization} if authorization else None,
            subprotocols=[Subprotocol(protocol)],
            compression=None,
            max_queue=4,
            open_timeout=2 * _RESPONSE_SECONDS,
            close_timeout=1,
            # A ping that meets a closed socket resets it, and a slow reader would lose the last of its output.
            ping_interval=None,
        )
        with suppress(OSError, AttributeError):
            sock = connection.transport.get_extra_info("socket")
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for option in (socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL):
                sock.setsockopt(socket.IPPROTO_TCP, option, _PROBE_AFTER_SECONDS)
        return connection

    @contextmanager
    def _as_driver_errors(self) -> Iterator[None]:
        try:
            yield
        except ApiError as error:
            raise KubernetesError(error.status.code or 0, error.status.message or "") from None
        except InvalidStatus as error:
            message = bytes(error.response.body or b"")[:2000].decode(errors="replace")
            with suppress(DecodeError, LookupError, TypeError):
                message = json.decode(message)["message"]
            raise KubernetesError(error.response.status_code, message) from None
        except httpx2.HTTPStatusError as error:
            raise KubernetesError(error.response.status_code, error.response.reason_phrase) from None
        except ConfigError as error:
            raise DriverError(f"cannot log in to the cluster: {error}") from None
        except (httpx2.HTTPError, WebSocketException, DecodeError, OSError) as error:
            cause = str(error) or "it timed out"
            raise DriverError(f"no answer from the cluster's API server: {cause}") from None


async def read_template(path: Path) -> Document:
    try:
        template = yaml.safe_load(await asyncio.to_thread(path.read_bytes))
        if not isinstance(template, dict) or template.get("kind", "Pod") != "Pod":
            raise ValueError("it is not a Pod")
        whole = template | {"kind": "Pod", "spec": {"containers": [], **template.get("spec", {})}}
        if unknown := next(_unknown_fields(whole, _typed(whole).to_dict()), None):
            raise ValueError(f"a Pod has no field {unknown}")
    except (OSError, ValueError, TypeError, yaml.YAMLError, DriverError) as error:
        raise DriverError(f"kubernetes_pod_template {path}: {error}") from None
    return template


def _unknown_fields(given: Any, kept: Any, path: str = "") -> Iterator[str]:
    """The fields that lightkube dropped as unknown. A misspelt runtimeClassName must not pass."""
    if isinstance(given, list):
        for one, other in zip(given, kept, strict=True):
            yield from _unknown_fields(one, other, path)
    elif isinstance(given, dict):
        for name, value in given.items():
            if name in kept:
                yield from _unknown_fields(value, kept[name], f"{path}{name}.")
            elif value is not None:
                yield f"{path}{name}"


def _typed(document: Document) -> Any:
    try:
        return _KINDS[document["kind"]].from_dict(document)
    except ValidationError as error:
        raise DriverError(str(error)) from None
