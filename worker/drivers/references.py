"""Parses image references such as `python:3.12-slim`, and checks them against the registries that a worker allows."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Annotated

from pydantic import AfterValidator

from traforetto.common.settings import CommaSeparated
from traforetto.worker.errors import ImageError

PUBLIC_REGISTRIES = ["docker.io", "ghcr.io", "quay.io", "gcr.io", "mcr.microsoft.com", "public.ecr.aws"]
DIGEST = r"sha256:[0-9a-f]{64}"
_PART = r"[a-z0-9]+(?:(?:\.|__?|-+)[a-z0-9]+)*"
_REFERENCE = re.compile(
    rf"(?P<path>{_PART}(?:/{_PART})*)(?::(?P<tag>\w[\w.-]{{0,127}}))?(?:@(?P<digest>{DIGEST}))?", re.ASCII
)
_HUB = "docker.io"


def _registry(text: str) -> str:
    text = text.strip().lower().removeprefix("https://").rstrip("/")
    if not re.fullmatch(r"(http://)?[a-z0-9][a-z0-9.-]*(:[0-9]{1,5})?", text):
        raise ValueError("must be a registry such as ghcr.io, or http://10.0.0.5:5000 for one without TLS")
    return text


Registries = Annotated[list[Annotated[str, AfterValidator(_registry)]], CommaSeparated]


@dataclass(frozen=True)
class RemoteReference:
    repository: str
    suffix: str  # `:tag` or `@digest`
    plain_http: bool

    def __str__(self) -> str:
        return self.repository + self.suffix

    @property
    def pinned(self) -> bool:
        return self.suffix.startswith("@")


def remote_of(
    image: str, registries: Collection[str], setting: str, has_host: bool = False
) -> RemoteReference:
    """Parse a reference, or raise ImageError. `setting` names the setting that lists `registries`, for the message."""
    registry, slash, rest = image.partition("/")
    if not slash or not (registry == "localhost" or {".", ":"} & set(registry)):
        registry, rest = _HUB, image
    registry = registry.lower().replace("index.docker.io", _HUB)
    if not (parts := _REFERENCE.fullmatch(rest)):
        others = "'host', archive:FILE or " if has_host else ""
        raise ImageError(f"{image!r} is not {others}a reference such as python:3.12-slim")
    plain_http = f"http://{registry}" in registries
    if not plain_http and registry not in registries:
        hint = "; the image 'host' needs no registry" if has_host else ""
        raise ImageError(
            f"{image!r} would come from {registry}, which is not among the worker's {setting}{hint}"
        )
    if re.fullmatch(r"saved-[0-9a-f]{32}", parts["path"].rpartition("/")[2]):
        # The worker's login would open any client's.
        raise ImageError(
            f"{image!r} is where a client's saved images are pushed; name your own as saved:NAME"
        )
    path = f"library/{parts['path']}" if registry == _HUB and "/" not in parts["path"] else parts["path"]
    suffix = f"@{parts['digest']}" if parts["digest"] else f":{parts['tag'] or 'latest'}"
    return RemoteReference(f"{registry}/{path}", suffix, plain_http)
