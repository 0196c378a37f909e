"""The request bodies of E2B's API. They gain fields often, so unknown ones are ignored, except in network rules."""

import ipaddress
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pydantic.alias_generators import to_camel

from traforetto.common.api import limits
from traforetto.common.api.fields import Base64
from traforetto.hub.e2b.errors import E2bError, unsupported

Timeout = Annotated[int, Field(ge=0, le=limits.MAX_TTL_SECONDS)]
Retention = Annotated[int, Field(ge=0, le=2**40)]
MemoryMb = Annotated[int | None, Field(alias="memoryMB")]
Tags = Annotated[list[str], Field(max_length=64)]
_EVERYTHING = {"0.0.0.0/0", "::/0"}


class Body(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, data: Any) -> Any:
        return {k: v for k, v in data.items() if v is not None} if isinstance(data, dict) else data


class Network(Body):
    model_config = ConfigDict(extra="allow")

    allow_out: list[str] = []
    deny_out: list[str] = []
    rules: dict[str, list[dict[str, Any]]] = {}
    allow_public_traffic: bool = True
    expose_localhost_ports: bool = True
    mask_request_host: Annotated[str, Field(pattern=r"^[!-~]{1,255}$")] | None = None
    allow_internet_access: bool | None = Field(None, alias="allow_internet_access")


class Mount(Body):
    name: str
    path: str


class Enabled(Body):
    enabled: bool = False


class Create(Body):
    template: str = Field("base", alias="templateID")
    timeout: Timeout = 300
    metadata: dict[str, str] = {}
    env_vars: dict[str, str] = {}
    cpu_count: int | None = None
    memory_mb: MemoryMb = None
    auto_pause: bool = False
    auto_pause_memory: bool = True
    auto_resume: Enabled = Enabled()
    paused_retention_seconds: Retention | None = None
    allow_internet_access: bool | None = Field(None, alias="allow_internet_access")
    network: Network | None = None
    volume_mounts: list[Mount] = []
    mcp: Any = None
    iam: Any = None


class Move(Body):
    """The body of a pause, a resume, a new timeout, a fork or a snapshot."""

    timeout: Timeout | None = None
    duration: Timeout = 15
    memory: bool | None = None
    cpu_count: int | None = None
    memory_mb: MemoryMb = None
    paused_retention_seconds: Retention | None = None
    count: int = Field(1, ge=1, le=100)
    name: str | None = None


class NewBuild(Body):
    name: str = ""
    alias: str = ""
    tags: Tags = []
    cpu_count: int | None = None
    memory_mb: MemoryMb = None


class Step(Body):
    type: str
    args: list[str] = []
    files_hash: str | None = None


class Recipe(Body):
    from_image: str | None = None
    from_template: str | None = None
    from_image_registry: Any = None
    steps: list[Step] = Field([], max_length=1000)
    start_cmd: str | None = None
    ready_cmd: str | None = None


class Tagging(Body):
    name: str = ""
    target: str = ""
    tags: Tags


class Named(Body):
    name: str


class Ownership(Body):
    uid: int | None = Field(None, ge=0)
    gid: int | None = Field(None, ge=0)
    mode: int | None = Field(None, ge=0, le=0o7777)


class Config(Body):
    cmd: str = ""
    args: list[str] = []
    envs: dict[str, str] = {}
    cwd: str | None = None


class Size(Body):
    rows: int = 24
    cols: int = 80


class Terminal(Body):
    size: Size = Size()


class Start(Body):
    process: Config
    pty: Terminal | None = None
    stdin: bool = True
    tag: str | None = None


class Selector(Body):
    pid: int | None = None
    tag: str | None = None


class Typed(Body):
    stdin: Base64 = b""
    pty: Base64 = b""


class ToProcess(Body):
    process: Selector = Selector()
    input: Typed = Typed()
    pty: Terminal | None = None
    signal: str | int = ""


class Streamed(Body):
    start: ToProcess | None = None
    data: ToProcess | None = None


class OnPath(Body):
    path: str = ""
    source: str = ""
    destination: str = ""
    depth: int = 1
    recursive: bool = False
    include_entry: bool = False
    watcher_id: str = ""


class Code(Body):
    model_config = ConfigDict(alias_generator=None)

    code: str = ""
    context_id: str | None = None
    language: str | None = None
    cwd: str | None = None
    env_vars: dict[str, str] = {}


def policy_for(network: Network, internet: bool | None) -> Literal["none"] | list[str] | None:
    """Translate network rules into the allowed hosts, "none", or None for open. Refuse what cannot be enforced."""
    for name, value in (network.model_extra or {}).items():
        if value not in ([], {}, ""):  # false too, as it may be meant to close something
            raise unsupported(f"network.{name[:80]}")
    if any(rule.get("transform") for rules in network.rules.values() for rule in rules):
        raise unsupported("network.rules that change requests, as it does not look into TLS")
    if not network.expose_localhost_ports:
        raise unsupported("closing only the ports on localhost; set allowPublicTraffic to false")
    names = [host for host in network.allow_out if not _is_address(host)]
    closed = internet is False or "0.0.0.0/0" in network.deny_out
    if "0.0.0.0/0" in network.allow_out or "*" in names:
        return None
    if not closed:
        if network.deny_out:
            raise unsupported("denying some addresses; deny 0.0.0.0/0, and allow hosts by name")
        if names:
            raise E2bError(400, "network.allowOut names hosts, so denyOut must have 0.0.0.0/0")
        return None
    if set(network.allow_out) - set(names) - _EVERYTHING:
        raise unsupported("addresses in network.allowOut; allow hosts by name")
    return names or "none"


def _is_address(text: str) -> bool:
    try:
        ipaddress.ip_network(text, strict=False)
    except ValueError:
        return False
    return True
