"""The worker's settings."""

import os
import re
import socket
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from traforetto.common.api.models import Endpoint, Virtualization
from traforetto.common.auth.origins import is_loopback
from traforetto.common.settings import CommaSeparated, HttpUrl, Port, ServiceSettings, UserPath
from traforetto.worker.drivers.catalog import DriverSettings
from traforetto.worker.egress.rules import Destination
from traforetto.worker.egress.upstream import ProxyUrl
from traforetto.worker.preview_site import PreviewPattern


def default_state_dir(name: str) -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "traforetto" / name


def _image_registry(text: str) -> str:
    part = r"[a-z0-9]+(?:(?:\.|__?|-+)[a-z0-9]+)*"
    pattern = rf"(https?://)?(([a-z0-9][a-z0-9.-]*)(?::[0-9]{{1,5}})?(?:/{part})*)"
    if (found := re.fullmatch(pattern, text.strip().lower().rstrip("/"))) is None:
        raise ValueError("must be such as registry.example/traforetto, or http://10.0.0.5:5000 without TLS")
    return (found[1] or ("http://" if is_loopback(found[3]) else "https://")) + found[2]


class HostSettings(DriverSettings):
    """What a worker offers and how it treats guests. `dev` has these too."""

    cpu_cores: int | None = Field(None, ge=1, le=100_000, description="Cores on offer. Default: the host's.")
    memory_mib: int | None = Field(None, ge=16, le=10**9, description="Memory on offer. Default: the host's.")
    memory_mib_per_cpu: int | None = Field(
        None,
        ge=16,
        le=10**9,
        description="For creates that name no memory. Default: about the memory over the cores.",
    )
    memory_overcommit: float = Field(
        1, ge=1, le=1000, description="How many times over containers may be promised the memory."
    )
    disk_mib: int | None = Field(
        None,
        ge=16,
        le=10**12,
        description="Disk for sandboxes, output and cached images. Default: what the file system can spare.",
    )
    max_live_sandboxes: int | None = Field(
        None, ge=1, le=100_000, description="Guests at once. Default: 2 on macOS, else the cores."
    )
    max_warm_guests: int | None = Field(
        None, ge=0, description="Warm guests at once. Default: all free room."
    )
    drivers: Annotated[list[Virtualization], CommaSeparated] = Field(
        [], description="The drivers to offer. Default: all that work here."
    )
    allowed_images: Annotated[list[str], CommaSeparated] = Field(
        ["*"], description="Shell-style patterns of the images that callers may name."
    )
    default_network: Literal["none", "public"] | None = Field(
        None, description="For creates that name none. Default: public, where the driver can enforce it."
    )
    egress_allow: Annotated[list[Destination], CommaSeparated] = Field(
        [], description="Private ranges that guests may reach after all, as CIDR or CIDR:port."
    )
    egress_proxy: ProxyUrl | None = Field(None, description="An HTTP proxy for all of guests' traffic.")
    egress_proxy_resolves: bool = Field(
        False,
        description="Give that proxy names, not judged addresses. It must then refuse private ones itself.",
    )
    preview_url: PreviewPattern | None = Field(
        None, description="Such as https://*.w1.preview.example. Default: under .localhost, on loopback."
    )
    wireguard_port: int | None = Field(
        None, ge=1, le=65535, description="A UDP port for WireGuard, which is off without."
    )
    wireguard_endpoint: Endpoint | None = Field(
        None, description="HOST:PORT at which peers reach that. Default: the host in the worker's URL."
    )
    image_registry: Annotated[str, AfterValidator(_image_registry)] | None = Field(
        None,
        description="Push saved images under this, such as registry.example/traforetto. http:// for no TLS.",
    )
    image_registry_closed_by_network: bool = Field(
        False, description="Push to it even if it needs no login, since only the fleet can reach it."
    )
    shared_volumes_dir: UserPath | None = Field(
        None, description="An existing folder for volumes, on a file system that workers share."
    )
    concurrent_boots: int = Field(4, ge=1, description="Warm guests that boot at once.")
    concurrent_pulls: int = Field(8, ge=1, description="Images fetched at once. One client gets half.")
    boot_timeout_seconds: float = Field(300, gt=0, description="The most that a driver may take for a step.")
    pull_timeout_seconds: float = Field(1800, gt=0, description="The most that fetching an image may take.")
    keepalive_seconds: float = Field(5, gt=0, description="The time between checks on a silent guest.")
    idle_after_seconds: float = Field(60, gt=0, description="How long unused until a sandbox shows as idle.")
    max_concurrent_execs: int = Field(256, ge=1, description="Running execs in one sandbox.")
    max_concurrent_streams: int = Field(512, ge=1, description="Open requests and sockets on one sandbox.")
    port_timeout_seconds: float = Field(
        300, gt=0, description="How long traffic to a guest's port may stall."
    )
    exec_output_mib: int = Field(256, ge=1, description="The output that is kept of one exec.")
    sandbox_output_mib: int = Field(1024, ge=1, description="The output that is kept of one sandbox.")

    @property
    def uses_kubernetes(self) -> bool:
        return "kubernetes" in self.drivers if self.drivers else self.kubernetes_namespace is not None


class WorkerSettings(HostSettings, ServiceSettings):
    port: Port = Field(8081, description="The port to listen on; 0 picks a free one.")
    controller: HttpUrl = Field(description="The controller's URL.")
    hostname: str = Field(
        default_factory=socket.gethostname,
        min_length=1,
        max_length=253,
        description="This worker's lasting name, whose hash is in its sandboxes' ids. Default: the host's.",
    )
    advertise_url: HttpUrl | None = Field(None, description="Where clients reach this worker.")
    state_dir: UserPath = Field(
        default_factory=lambda: default_state_dir("worker"),
        description="Where guests and records live. Default: ~/.local/state/traforetto/worker.",
    )
