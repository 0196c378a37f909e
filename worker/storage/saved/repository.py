"""A client for one repository of an OCI registry. Its calls block, and so belong in a thread.

skopeo is not used here, since it moves whole images and would fetch layers that the worker has already.
"""

import hashlib
import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.cookiejar import CookieJar, DefaultCookiePolicy
from pathlib import Path
from typing import Any

import httpx
from pydantic import BaseModel

from traforetto.common.api.errors import ApiError
from traforetto.common.api.limits import MIB
from traforetto.worker.storage.saved.records import Blob
from traforetto.worker.storage.saved.registry_login import RegistryLogin

MANIFEST_TYPE = "application/vnd.oci.image.manifest.v1+json"
_ACCEPT = {"accept": MANIFEST_TYPE}
_DOCUMENT_BYTES = 4 * MIB
_TRANSFER = httpx.Timeout(300, connect=10)  # a registry may move a whole blob before it answers
_CLOSED = (httpx.codes.UNAUTHORIZED, httpx.codes.FORBIDDEN, httpx.codes.NOT_FOUND)
_ADVICE = {
    401: "; log the worker's user in, as with skopeo login",
    403: "; the worker's login has to pull, push and delete",
    405: "; let the registry delete (storage.delete.enabled)",
}
_PROBE_TAG = "_probe"
_EMPTY_TAR = bytes(1024)


def digest_of(content: bytes) -> str:
    return f"sha256:{hashlib.sha256(content).hexdigest()}"


class HttpClients:
    """Lends each thread its own client. A shared pool may close a connection that another thread has just taken."""

    def __init__(self, *, trust_env: bool) -> None:
        self._trust_env = trust_env
        self._trust = httpx.create_ssl_context(trust_env=trust_env)  # once, since certificates load slowly
        self._idle = [self._new_client()]

    @contextmanager
    def borrow(self) -> Iterator[httpx.Client]:
        try:
            client = self._idle.pop()
        except IndexError:
            client = self._new_client()
        try:
            yield client
        finally:
            self._idle.append(client)

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    def _new_client(self) -> httpx.Client:
        return httpx.Client(
            follow_redirects=True,
            timeout=httpx.Timeout(10, connect=5),
            cookies=CookieJar(DefaultCookiePolicy(allowed_domains=[])),  # one would be a login of its own
            headers={"accept-encoding": "identity"},
            verify=self._trust,
            trust_env=self._trust_env,
        )


@dataclass(eq=False, repr=False)
class _Chunks:
    """A file as a body that can be sent again."""

    _path: Path
    _given_up: threading.Event

    def __iter__(self) -> Iterator[bytes]:
        with self._path.open("rb") as file:
            while chunk := file.read(MIB):
                if self._given_up.is_set():
                    raise InterruptedError
                yield chunk


class Repository:
    def __init__(self, clients: HttpClients, origin: str, name: str) -> None:
        """`name` begins with the registry's host."""
        self.name = name
        self._clients = clients
        self._url = httpx.URL(f"{origin}/v2/{name.partition('/')[2]}/")
        self._login = RegistryLogin(name, self._url)

    def tags(self) -> list[str]:
        found: list[str] = []
        url: str | None = "tags/list?n=1000"
        while url is not None:
            with self._request("GET", url, may_lack=True) as response:
                found += _Tags.model_validate_json(_read(response)).tags or [] if response.is_success else []
                url = response.links.get("next", {}).get("url")
        return found

    def manifest(self, tag_or_digest: str) -> bytes | None:
        with self._request("GET", f"manifests/{tag_or_digest}", may_lack=True, headers=_ACCEPT) as response:
            return _read(response) if response.is_success else None

    def check_private(self) -> None:
        """Raise if the repository can be read with no login, before a client's files go into it.

        A repository that does not exist looks closed, and Docker Hub makes it public at its first push. So an empty
        image is pushed first, and that is what is asked for.
        """
        path, stranger = f"manifests/{_PROBE_TAG}", RegistryLogin(self.name, self._url, anonymous=True)
        if not self._succeeds("HEAD", path, may_lack=True, headers=_ACCEPT):
            self._push_empty_image(_PROBE_TAG)
        if self._succeeds("HEAD", path, headers=_ACCEPT, stranger=stranger):
            raise ApiError(
                "registry_failed",
                f"the worker's image_registry lets anyone read {self.name} with no login, so nothing was saved. "
                "An operator has to make its repositories private or, if only the fleet's network reaches the "
                "registry, set image_registry_closed_by_network",
            )

    def put_manifest(self, tag: str, content: bytes) -> None:
        self._succeeds("PUT", f"manifests/{tag}", headers={"content-type": MANIFEST_TYPE}, content=content)

    def delete_manifest(self, digest: str) -> None:
        self._succeeds("DELETE", f"manifests/{digest}", may_lack=True)

    def has(self, blob: Blob) -> bool:
        return self._succeeds("HEAD", f"blobs/{blob.digest}", may_lack=True)

    def document(self, blob: Blob) -> bytes:
        with self._request("GET", f"blobs/{blob.digest}") as response:
            content = _read(response)
        self._check(blob, digest_of(content))
        return content

    def put_document(self, content: bytes) -> Blob:
        return self._upload(Blob(digest=digest_of(content), size=len(content)), content)

    def put_file(self, path: Path, given_up: threading.Event) -> Blob:
        digest, chunks = hashlib.sha256(), _Chunks(path, given_up)
        for chunk in chunks:
            digest.update(chunk)
        blob = Blob(digest=f"sha256:{digest.hexdigest()}", size=path.stat().st_size)
        return blob if self.has(blob) else self._upload(blob, chunks)

    def get_file(self, blob: Blob, path: Path, given_up: threading.Event) -> None:
        digest = hashlib.sha256()
        with (
            path.open("wb") as file,
            self._request("GET", f"blobs/{blob.digest}", timeout=_TRANSFER) as response,
        ):
            for chunk in response.iter_raw():
                if given_up.is_set() or file.tell() > blob.size:
                    break
                digest.update(chunk)
                file.write(chunk)
        self._check(blob, f"sha256:{digest.hexdigest()}")

    def _push_empty_image(self, tag: str) -> None:
        layer = self.put_document(_EMPTY_TAR)
        rootfs = {"type": "layers", "diff_ids": [layer.digest]}
        about = {"architecture": "amd64", "os": "linux", "rootfs": rootfs, "config": {}}
        config = self.put_document(json.dumps(about).encode())
        manifest = {
            "schemaVersion": 2,
            "mediaType": MANIFEST_TYPE,
            "config": {"mediaType": "application/vnd.oci.image.config.v1+json", **config.model_dump()},
            "layers": [{"mediaType": "application/vnd.oci.image.layer.v1.tar", **layer.model_dump()}],
        }
        self.put_manifest(tag, json.dumps(manifest).encode())

    def _upload(self, blob: Blob, content: bytes | _Chunks) -> Blob:
        with self._request("POST", "blobs/uploads/") as response:
            location = self._url.join(response.headers.get("location", ""))
        url = location.copy_merge_params({"digest": blob.digest})
        headers = {"content-type": "application/octet-stream", "content-length": str(blob.size)}
        with self._request("PUT", str(url), headers=headers, content=content, timeout=_TRANSFER):
            return blob

    def _check(self, blob: Blob, digest: str) -> None:
        if digest != blob.digest:
            raise self._failure(f"what it sent as {blob.digest} is damaged")

    def _failure(self, cause: str) -> ApiError:
        return ApiError(
            "registry_failed", f"the worker's image_registry, {self._url.netloc.decode()}: {cause}"
        )

    def _succeeds(self, method: str, path: str, **options: Any) -> bool:
        with self._request(method, path, **options) as response:
            return response.is_success

    @contextmanager
    def _request(
        self,
        method: str,
        path: str,
        *,
        may_lack: bool = False,
        stranger: RegistryLogin | None = None,
        **options: Any,
    ) -> Iterator[httpx.Response]:
        expected = _CLOSED if stranger else (httpx.codes.NOT_FOUND,) if may_lack else ()
        try:
            with (
                self._clients.borrow() as client,
                client.stream(
                    method, self._url.join(path), auth=stranger or self._login, **options
                ) as response,
            ):
                if not response.is_success and response.status_code not in expected:
                    status = f"{response.status_code} {response.reason_phrase}{_error_in(response)}"
                    raise self._failure(f"it answered {status}{_ADVICE.get(response.status_code, '')}")
                yield response
                if not response.is_stream_consumed:
                    _read(response)  # so that the connection serves again
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise self._failure(str(error) or "it did not answer in time") from None
        except ValueError:
            raise self._failure("it does not answer like an OCI registry") from None


class _Tags(BaseModel):
    tags: list[str] | None = None


def _read(response: httpx.Response) -> bytes:
    content = bytearray()
    for chunk in response.iter_bytes():
        content += chunk
        if len(content) > _DOCUMENT_BYTES:
            raise ValueError
    return bytes(content)


def _error_in(response: httpx.Response) -> str:
    with suppress(ValueError, LookupError, TypeError):
        return f" ({str(json.loads(_read(response))['errors'][0]['message'])[:200]})"
    return ""
