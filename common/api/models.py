"""The API's request bodies, query strings and responses. Their names and descriptions are in the OpenAPI document."""

from datetime import datetime
from itertools import islice
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from traforetto.common.api import fields, limits, loading
from traforetto.common.api.fields import GuestPath, Matching, Number, at_most

Virtualization = Literal["vetu", "tart", "qemu", "container", "process", "kubernetes", "cloud-hypervisor"]
SandboxState = Literal["provisioning", "running", "idle", "hibernating", "stopping", "stopped", "error"]
StartType = Literal["warm", "cold"]
RefusalReason = Literal["policy", "not_public", "upstream"]
KeptPart = Literal["disk", "processes"]
FileType = Literal["file", "directory", "symlink", "other"]
_MAX_FIELDS = 64


class ResponseModel(BaseModel):
    model_config = ConfigDict(defer_build=loading.models_at_first_use)


class RequestModel(BaseModel):
    """What a caller sends. Unknown fields are refused, and null means absent."""

    # A client never reads one, so only a service builds them, as it makes its routes.
    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, hide_input_in_errors=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, data: Any) -> Any:
        if isinstance(data, dict) and len(data) > _MAX_FIELDS:
            data = dict(islice(data.items(), _MAX_FIELDS))  # enough unknown ones to be refused for
        if isinstance(data, dict) and None in data.values():
            return {k: v for k, v in data.items() if v is not None or k not in cls.model_fields}
        return data


class AllowList(RequestModel):
    allow: Annotated[list[fields.HostPattern], Field(max_length=256), at_most(256)] = Field(
        description="Hosts that the guest may reach."
    )


Network = Annotated[
    Annotated[Literal["none", "public"], Tag("text")] | Annotated[AllowList, Tag("object")],
    Discriminator(lambda value: "object" if isinstance(value, dict | AllowList) else "text"),
]


class Mount(RequestModel):
    name: fields.PlainName
    read_only: bool = False


def _as_mount(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    name, colon, mode = value.partition(":")
    if colon and mode not in ("ro", "rw"):
        raise ValueError("must be a volume's name, perhaps with :ro")
    return {"name": name, "read_only": mode == "ro"}


def _mountable(mounts: dict[str, Mount]) -> dict[str, Mount]:
    """Check the mount points, and sort them so that each follows those that it lies in."""
    found: dict[str, Mount] = {}
    for given, mount in mounts.items():
        parts = [part for part in given.split("/") if part not in ("", ".")]
        if not given.startswith("/") or not parts or ".." in parts or parts[0] in ("dev", "proc", "sys"):
            raise ValueError(f"{given[:100]!r} must be a folder such as /data, outside /dev, /proc and /sys")
        if found.setdefault("/" + "/".join(parts), mount) is not mount:
            raise ValueError(f"{given[:100]!r} is given twice")
    return dict(sorted(found.items()))


Mounts = Annotated[
    dict[GuestPath, Annotated[Mount, BeforeValidator(_as_mount, json_schema_input_type=str | Mount)]],
    Field(max_length=limits.MAX_MOUNTS),
    at_most(limits.MAX_MOUNTS),
    AfterValidator(_mountable),
]


OnExpiry = Literal["delete", "hibernate"]
DEFAULT_TTL_SECONDS = 4 * 3600
DEFAULT_KEEP_SECONDS = 30 * 86400


class ForkRequest(RequestModel):
    ttl_seconds: fields.Ttl = Field(DEFAULT_TTL_SECONDS, description="The length of the lease.")
    on_expiry: OnExpiry = Field("delete", description="What happens to the sandbox when its lease ends.")
    keep_seconds: fields.KeepSeconds = Field(
        DEFAULT_KEEP_SECONDS, description="With `on_expiry` of `hibernate`: how long it is kept after that."
    )
    name: fields.Name | None = Field(None, description="A label for people. It need not be unique.")
    tags: fields.Tags = Field(default_factory=dict)

    @model_validator(mode="after")
    def _keep_needs_hibernate(self) -> "ForkRequest":
        if "keep_seconds" in self.model_fields_set and self.on_expiry != "hibernate":
            raise ValueError("keep_seconds needs on_expiry to be hibernate")
        return self


class CreateRequest(ForkRequest):
    image: fields.Image | None = None
    cpu: fields.Cpu = 1
    memory_mib: fields.MemoryMib | None = Field(
        None, description="Default: the worker's memory for that many cores. A larger size is never warm."
    )
    virtualization: Virtualization | None = None
    env: fields.Env = Field(default_factory=dict, description="Set for every exec. Never shown again.")
    network: Network | None = None
    idle_timeout_seconds: fields.Seconds | None = Field(None, description="Hibernate after this long unused.")
    command: fields.Command | None = Field(None, description="The main process.")
    workdir: GuestPath | None = Field(None, description="Where `repo` is cloned and `command` runs.")
    repo: Annotated[GuestPath, Matching(r"[^-].*", "must be a Git URL")] | None = None
    branch: Annotated[GuestPath, Matching(r"[^-].*", "must be a branch or tag name")] | None = None
    volumes: Mounts = Field(default_factory=dict, description="By path: a name, or `NAME:ro` for read-only.")
    image_command: bool = Field(
        False, description="Run the image's ENTRYPOINT and CMD as the main process. `command` replaces CMD."
    )
    image_user: bool = Field(False, description="Act as the image's USER wherever a request names no user.")
    prepare: fields.Command | None = Field(
        None,
        description="A short command that the create does not wait for, but the sandbox's first use does.",
    )

    @model_validator(mode="after")
    def _branch_needs_repo(self) -> "CreateRequest":
        if self.branch and not self.repo:
            raise ValueError("branch needs repo")
        return self


class Mounted(ResponseModel):
    name: str
    read_only: bool


class PrepareStatus(ResponseModel):
    state: Literal["running", "succeeded", "failed", "skipped"]
    exit_code: int | None = None
    error: str | None = Field(None, description="Why it failed, or was skipped.")


class Sandbox(ResponseModel):
    sandbox_id: str
    expires_at: datetime
    cpu: int
    memory_mib: int
    virtualization: str
    image: str
    state: SandboxState
    start_type: StartType
    created_at: datetime
    tags: dict[str, str]
    url: str
    name: str | None = None
    network: Literal["none", "public", "unrestricted"] | AllowList
    idle_timeout_seconds: float | None = None
    kept: list[KeptPart] | None = Field(None, description="What a hibernating or stopped sandbox has kept.")
    exit_code: int | None = Field(None, description="Of the main process, once it has ended.")
    error: str | None = Field(None, description="Why the state is `error`.")
    prepare: PrepareStatus | None = Field(None, description="What became of the create's `prepare`.")
    volumes: dict[str, Mounted] = {}
    on_expiry: OnExpiry = "delete"
    kept_until: datetime | None = Field(
        None, description="With `on_expiry` of `hibernate`: when it is deleted, unless it gets a new lease."
    )


class NetworkRequest(RequestModel):
    network: Network


class Refusal(ResponseModel):
    host: str = Field(description="A name or an address, as the guest gave it.")
    port: int | None = Field(description="Null for a look-up of the name.")
    reason: str = Field(description="`policy`, `not_public` or `upstream`.")
    count: int
    last_at: datetime


class NetworkReport(ResponseModel):
    network: Literal["none", "public", "unrestricted"] | AllowList
    refusals: list[Refusal] = Field(description="The newest first.")


class PreviewRequest(RequestModel):
    port: Annotated[int, Field(ge=1, le=65535), Number]
    ttl_seconds: fields.Ttl | None = Field(None, description="Default: for as long as the sandbox lives.")


class Preview(ResponseModel):
    preview_id: str
    port: int
    url: str = Field(description="Whoever has it can use the port.")
    expires_at: datetime


class PreviewList(ResponseModel):
    previews: list[Preview]


# A client writes these into a file whose other lines can run commands.
_PeerAddress = Annotated[str, Matching(r"[0-9.]{7,15}", "must be an IPv4 address")]
WireGuardKey = Annotated[
    str, Matching(r"[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=", "must be what `wg pubkey` prints")
]
Endpoint = Annotated[str, Matching(r"(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9_.-]+):[0-9]{1,5}", "must be HOST:PORT")]


class PeerRequest(RequestModel):
    public_key: WireGuardKey


class Peer(ResponseModel):
    peer_id: Annotated[str, Matching(r"peer_[0-9A-Z]{26}", "must be a peer's id")]
    created_at: datetime
    public_key: WireGuardKey
    address: _PeerAddress = Field(description="The peer's own, inside the tunnel.")
    sandbox_address: _PeerAddress
    worker_public_key: WireGuardKey
    endpoint: Endpoint


class PeerList(ResponseModel):
    peers: list[Peer]


class SandboxPage(ResponseModel):
    sandboxes: list[Sandbox]
    next_cursor: str | None
    unreachable_workers: list[str]


class ListQuery(RequestModel):
    tag: list[Annotated[str, Matching(r"[^:]+:[\s\S]*", "must be name:value")]] = Field(
        default_factory=list, max_length=limits.MAX_TAGS
    )
    limit: int = Field(100, ge=1, le=limits.MAX_LIST_PAGE)
    cursor: Annotated[str, Matching(r"([0-9A-Z]{26})?", "must be a next_cursor from an earlier page")] = ""


class LeaseQuery(RequestModel):
    ttl_seconds: fields.Ttl
    on_expiry: OnExpiry | None = Field(None, description="Default: as it is.")
    keep_seconds: fields.KeepSeconds | None = Field(None, description="Default: as it is.")


class ExecRequest(RequestModel):
    command: fields.Command = Field(description="A string for `sh -c`, or a list that is run as it is.")
    env: fields.Env = Field(default_factory=dict)
    workdir: GuestPath | None = None
    user: fields.UserName | None = Field(None, description="Run as this account. In a VM that takes sudo.")
    stdin: fields.Base64 | None = None
    interactive: bool = Field(False, description="Keep standard input open.")
    tty: bool = False
    rows: fields.Cells = 24
    cols: fields.Cells = 80
    timeout_seconds: fields.Seconds | None = None
    shell_id: fields.Name | None = Field(None, description="Run it in this shell, with that one's state.")
    if_prepared: bool = Field(
        False, description="Refuse it unless the create's `prepare` is known to have succeeded."
    )
    resumable: bool = Field(False, description="It goes on after a hibernation that keeps processes.")


def _small_env(env: dict[str, str]) -> dict[str, str]:
    if sum(map(len, env)) + sum(map(len, env.values())) > limits.INTERPRETER_ENV_BYTES:
        raise ValueError(f"is over {limits.INTERPRETER_ENV_BYTES:,} characters; set the rest with a command")
    return env


class ShellRequest(RequestModel):
    env: Annotated[fields.Env, AfterValidator(_small_env)] = Field(default_factory=dict)
    workdir: GuestPath | None = None
    user: fields.UserName | None = None


class Shell(ResponseModel):
    shell_id: str
    created_at: datetime
    user: str | None = None


class ShellList(ResponseModel):
    shells: list[Shell]


class ContextRequest(ShellRequest):
    language: fields.PlainName = Field("python", description="Any other takes a Jupyter kernel in the image.")
    exist_ok: bool = Field(False, description="Leave one that has the name as it is.")


class Context(ResponseModel):
    name: str
    language: str
    created_at: datetime
    workdir: str | None = None
    user: str | None = None


class ContextList(ResponseModel):
    contexts: list[Context]


class CodeRequest(RequestModel):
    code: str
    context: fields.PlainName = Field("default", description="One that is not there is started, for Python.")
    env: fields.Env = Field(default_factory=dict, description="For this run alone, in Python.")
    timeout_seconds: fields.Seconds | None = None


class ExecQuery(RequestModel):
    wait: fields.Wait | None = None


class SocketQuery(RequestModel):
    command: fields.Command | None = Field(None, description="Once for `sh -c`; repeated for a list.")
    env: fields.Env = Field(default_factory=dict)
    workdir: GuestPath | None = None
    user: fields.UserName | None = None
    interactive: bool = False
    stdin: bool = Field(False, description="Another name for `interactive`.")
    tty: bool = Field(False, description="Implies `interactive`.")
    rows: fields.CellsOrUnknown = 24
    cols: fields.CellsOrUnknown = 80
    timeout_seconds: fields.Seconds | None = None
    session: fields.Name | None = None
    client_closes: bool = Field(False, description="After the last frame, wait for the client to close.")
    wait: float | None = Field(
        None, ge=0, description="For Orchard's clients. A sandbox needs no waiting for."
    )


class Exec(ResponseModel):
    exec_id: str
    state: Literal["running", "exited", "failed"] = "running"
    exit_code: int | None = None
    signal: str | None = None
    timed_out: bool = False
    started_at: datetime
    finished_at: datetime | None = None
    reason: Literal["out_of_memory"] | None = None
    error: str | None = Field(None, description="Why the state is `failed`.")
    pid: int | None = Field(None, description="In the guest.")


class RunningExec(Exec):
    cursor: int = Field(description="Where its output now ends.")


class ExecList(ResponseModel):
    execs: list[RunningExec]


class FramesQuery(RequestModel):
    cursor: int = Field(0, ge=0)
    wait: fields.Wait = 0


class StdinQuery(RequestModel):
    eof: bool = False


class SignalQuery(RequestModel):
    signal: fields.Signal = Field("TERM", json_schema_extra={"enum": [*fields.SIGNALS]})


class FileQuery(RequestModel):
    path: GuestPath
    user: fields.UserName | None = None


class UploadQuery(FileQuery):
    mode: Annotated[str, Matching(r"(0o|0)?[0-7]{1,4}", "must be octal, such as 644 or 755")] | None = None


class DirectoryQuery(FileQuery):
    path: GuestPath = "."
    depth: int = Field(1, ge=1, le=1000, description="Links are not followed on the way down.")


class MoveQuery(FileQuery):
    to: GuestPath = Field(description="The new path, whose parents are made. A file there is replaced.")


class WatchQuery(FileQuery):
    recursive: bool = False
    timeout_seconds: fields.Seconds | None = None


class RemoveQuery(FileQuery):
    recursive: bool = False


class Upload(ResponseModel):
    path: str
    size: int
    sha256: str


class FileEntry(ResponseModel):
    name: str = Field(description="In a listing, the path from the listed folder.")
    type: FileType
    size: int
    mode: str = Field(description="Octal, such as 644.")
    modified_at: datetime
    owner: str = ""
    group: str = ""


class FileInfo(FileEntry):
    path: str
    link_target: str | None = None
    target_type: FileType | None = Field(None, description="Of what a link leads to, unless it is broken.")


class Directory(ResponseModel):
    entries: list[FileEntry]


class SessionRequest(RequestModel):
    timeout_seconds: fields.Seconds = Field(3600, description="The session closes by itself after this long.")


class Session(ResponseModel):
    session_id: str
    created_at: datetime
    expires_at: datetime


class SessionList(ResponseModel):
    sessions: list[Session]


class Stats(ResponseModel):
    """A figure that cannot be read for this guest is null."""

    cpu_seconds: float | None = None
    memory_used_bytes: int | None = None
    memory_limit_bytes: int
    disk_used_bytes: int | None = None
    uptime_seconds: float


class LogsQuery(RequestModel):
    tail: int | None = Field(None, ge=0, le=1_000_000)
    timestamps: bool = False
    follow: bool = False


class TunnelQuery(RequestModel):
    port: int = Field(ge=1, le=65535)


class TokenRequest(RequestModel):
    ttl_seconds: Annotated[int, Field(ge=1, le=3600), Number] = 300


class SandboxToken(ResponseModel):
    token: str | None = Field(description="Null in development mode, which needs none.")
    expires_at: datetime


class WarmPool(ResponseModel):
    virtualization: str
    image: str
    cpu: int
    target_count: int
    ready: int
    booting: int = 0
    demand: float = Field(0, description="The fleet's recent creates of this key, weighted by age.")
    last_error: str | None = Field(None, description="Why the last boot failed, with the script's output.")


class Worker(ResponseModel):
    worker_id: str
    hostname: str
    url: str
    state: Literal["ready", "draining", "unavailable"]
    missing: bool = Field(
        False, description="It is unavailable, and requests for its volumes or images wait for it."
    )
    virtualizations: list[str]
    cpu_total: int
    cpu_allocated: int
    memory_mib_total: int
    memory_mib_allocated: int
    disk_mib_total: int | None = Field(None, description="Null for a worker that does not count its disk.")
    disk_mib_used: int | None = Field(None, description="By sandboxes, output and cached images.")
    live: int
    max_live_sandboxes: int
    sandboxes: int = Field(description="Leased guests in any state. A drained worker has none.")
    reserved: int = Field(description="Placements that their clients have not followed yet.")
    warm: list[WarmPool]


class WorkerList(ResponseModel):
    workers: list[Worker]


class Cleanup(ResponseModel):
    sandboxes: list[str] = Field(description="Sandboxes that were expired or had lost their guest.")
    guests: list[str] = Field(description="Guests that no record owned.")
    unreachable_workers: list[str] = Field(default_factory=list)


class Health(ResponseModel):
    status: Literal["ok", "degraded", "down"]
    auth_mode: Literal["production", "development"]
    components: dict[str, Literal["ok", "degraded", "down"]]
    detail: str | None = Field(None, description="What an operator has to do, where that is known.")
