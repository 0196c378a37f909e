"""The public wire format: request bodies, query strings and answers."""

import re
from contextlib import suppress
from datetime import datetime
from itertools import islice
from typing import Annotated, Any, Literal, get_args

import pybase64
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
    model_validator,
)

from traforetto.common import limits

Virtualization = Literal["vetu", "tart", "qemu", "container", "process"]
VIRTUALIZATIONS: tuple[Virtualization, ...] = get_args(Virtualization)
SandboxState = Literal["provisioning", "running", "idle", "hibernating", "stopping", "stopped", "error"]
StartType = Literal["warm", "cold"]
RefusalReason = Literal["policy", "not_public", "upstream"]
Kept = Literal["disk", "processes"]
BASE64_BLANKS = b" \t\n\r\v\f"
_MOST_FIELDS = 64
SIGNALS = ("HUP", "INT", "QUIT", "ABRT", "KILL", "USR1", "USR2", "ALRM", "TERM", "CONT", "STOP", "WINCH")


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def _without_nul(text: str) -> str:
    if "\0" in text:
        raise ValueError("must not contain a NUL character")
    return text


class _Shaped:
    """A string that fits `pattern`, refused in words rather than with the pattern."""

    def __init__(self, pattern: str, advice: str) -> None:
        self._pattern = re.compile(pattern)
        self._advice = advice

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return AfterValidator(self._check).__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> Any:
        return handler(schema) | {"pattern": f"^(?:{self._pattern.pattern})$"}

    def _check(self, text: str) -> str:
        if not self._pattern.fullmatch(text):
            raise ValueError(self._advice)
        return text


def _scalar_as_text(value: Any) -> Any:
    if isinstance(value, bool):
        return "true" if value else "false"
    return str(value) if isinstance(value, int) else value


def decode_base64(text: Any) -> bytes:
    """Standard base64, also as `base64` wraps it into lines or with its padding left off."""
    if isinstance(text, str):
        with suppress(ValueError):
            compact = text.encode("ascii").translate(None, BASE64_BLANKS)
            return pybase64.b64decode(compact + b"=" * (-len(compact) % 4), validate=True)
    raise ValueError("must be standard base64 text")


def _at_most(count: int) -> BeforeValidator:
    """Pydantic would first word an error for each entry."""

    def check(value: Any) -> Any:
        if isinstance(value, dict | list) and len(value) > count:
            raise ValueError(f"must have at most {count:,} entries")
        return value

    return BeforeValidator(check)


def _plain_words(words: Any, check_each: ValidatorFunctionWrapHandler) -> Any:
    """A long list is checked in one step, if it is all text."""
    with suppress(TypeError):
        if words and "\0" not in "".join(words):
            return words
    return check_each(words)


def _signal_name(name: Any) -> Any:
    return name.upper().removeprefix("SIG") if isinstance(name, str) else name


def _known_signal(name: str) -> str:
    if name not in SIGNALS:
        raise ValueError(f"must be one of {', '.join(SIGNALS)}")
    return name


Number = BeforeValidator(_not_boolean)
Text = Annotated[str, AfterValidator(_without_nul)]
Scalar = Annotated[Text, BeforeValidator(_scalar_as_text)]
GuestPath = Annotated[
    str, Field(min_length=1, max_length=limits.MAX_PATH_CHARS), AfterValidator(_without_nul)
]
Image = Annotated[
    str,
    Field(max_length=512),
    _Shaped(r"[A-Za-z0-9][\w.:/@+-]*", "must be an image name or reference, such as python:3.12-slim"),
]
Name = Annotated[
    str, _Shaped(r"[A-Za-z0-9][\w.-]{0,127}", "must be up to 128 letters, digits, '.', '_' or '-'")
]
UserName = Annotated[Scalar, _Shaped(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}", "must be an account name or uid")]
EnvName = Annotated[
    str, _Shaped(r"[A-Za-z_][A-Za-z0-9_]*", "a name must be letters, digits and '_', not led by a digit")
]


def _passable(env: dict[str, str]) -> dict[str, str]:
    for name, value in env.items():
        if len(name) + len(value.encode(errors="replace")) > limits.ENV_ENTRY_BYTES:
            limit = f"{limits.ENV_ENTRY_BYTES:,}"
            raise ValueError(
                f"{name[:100]} with its value is over the {limit} bytes that Linux allows; use a file"
            )
    return env


Env = Annotated[
    dict[EnvName, Scalar],
    Field(max_length=limits.MAX_ENV_ENTRIES),
    _at_most(limits.MAX_ENV_ENTRIES),
    AfterValidator(_passable),
]
TagName = Annotated[str, _Shaped(r"[^:\x00]{1,128}", "a tag's name must be 1 to 128 characters without ':'")]
Tags = Annotated[
    dict[TagName, Annotated[Scalar, Field(max_length=512)]],
    Field(max_length=limits.MAX_TAGS),
    _at_most(limits.MAX_TAGS),
]
Cpu = Annotated[int, Field(ge=1, le=limits.MAX_CPU), Number]
Ttl = Annotated[int, Field(ge=1, le=limits.MAX_TTL_SECONDS), Number]
Seconds = Annotated[float, Field(gt=0, le=limits.MAX_TTL_SECONDS), Number]
Wait = Annotated[float, Field(ge=0, le=limits.MAX_WAIT_SECONDS)]
Cells = Annotated[int, Field(ge=1, le=9999), Number]
CellsOrUnknown = Annotated[int, Field(ge=0, le=9999), Number]  # 0 is a client with no terminal of its own
Base64 = Annotated[
    bytes, BeforeValidator(decode_base64), WithJsonSchema({"type": "string", "contentEncoding": "base64"})
]
Command = Annotated[
    Annotated[str, Field(min_length=1), AfterValidator(_without_nul), Tag("text")]
    | Annotated[list[Scalar], Field(min_length=1, fail_fast=True), WrapValidator(_plain_words), Tag("list")],
    Discriminator(lambda value: "list" if isinstance(value, list) else "text"),
]
HostPattern = Annotated[
    str,
    _Shaped(
        r"(\*\.)?[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63}){0,20}\.?",
        "must be a host name such as example.org or *.example.org",
    ),
]


class Input(BaseModel):
    """What a caller sends. Unknown fields are refused, and null means absent."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, data: Any) -> Any:
        if isinstance(data, dict) and len(data) > _MOST_FIELDS:
            data = dict(islice(data.items(), _MOST_FIELDS))  # enough unknown ones to be refused for
        if isinstance(data, dict) and None in data.values():
            return {k: v for k, v in data.items() if v is not None or k not in cls.model_fields}
        return data


class AllowList(Input):
    allow: Annotated[list[HostPattern], Field(max_length=256), _at_most(256)] = Field(
        description="Hosts that the guest may reach."
    )


Network = Annotated[
    Annotated[Literal["none", "public"], Tag("text")] | Annotated[AllowList, Tag("object")],
    Discriminator(lambda value: "object" if isinstance(value, dict | AllowList) else "text"),
]


class ForkRequest(Input):
    ttl_seconds: Ttl = Field(4 * 3600, description="The lease: the sandbox is deleted when it ends.")
    name: Name | None = Field(None, description="A label for people. It need not be unique.")
    tags: Tags = Field(default_factory=dict)


class CreateRequest(ForkRequest):
    image: Image | None = None
    cpu: Cpu = 1
    memory_mib: Annotated[int, Field(ge=limits.LEAST_MEMORY_MIB, le=10**9), Number] | None = Field(
        None, description="Default: the worker's memory for that many cores. Another size is never warm."
    )
    virtualization: Virtualization | None = None
    env: Env = Field(default_factory=dict, description="Set for every exec. Never shown again.")
    network: Network | None = None
    idle_timeout_seconds: Seconds | None = Field(None, description="Hibernate after this long unused.")
    command: Command | None = Field(None, description="The main process.")
    workdir: GuestPath | None = Field(None, description="Where `repo` is cloned and `command` runs.")
    repo: Annotated[GuestPath, _Shaped(r"[^-].*", "must be a Git URL")] | None = None
    branch: Annotated[GuestPath, _Shaped(r"[^-].*", "must be a branch or tag name")] | None = None

    @model_validator(mode="after")
    def _branch_needs_repo(self) -> "CreateRequest":
        if self.branch and not self.repo:
            raise ValueError("branch needs repo")
        return self


class Sandbox(BaseModel):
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
    kept: list[Kept] | None = Field(None, description="What a hibernating or stopped sandbox has kept.")
    exit_code: int | None = Field(None, description="Of the main process, once it has ended.")
    error: str | None = Field(None, description="Why the state is `error`.")


class NetworkRequest(Input):
    network: Network


class Refusal(BaseModel):
    host: str = Field(description="A name or an address, as the guest gave it.")
    port: int | None = Field(description="Null for a look-up of the name.")
    reason: str = Field(description="`policy`, `not_public` or `upstream`.")
    count: int
    last_at: datetime


class NetworkReport(BaseModel):
    network: Literal["none", "public", "unrestricted"] | AllowList
    refusals: list[Refusal] = Field(description="The newest first.")


class PreviewRequest(Input):
    port: Annotated[int, Field(ge=1, le=65535), Number]
    ttl_seconds: Ttl | None = Field(None, description="Default: for as long as the sandbox lives.")


class Preview(BaseModel):
    preview_id: str
    port: int
    url: str = Field(description="Whoever has it can use the port.")
    expires_at: datetime


class PreviewList(BaseModel):
    previews: list[Preview]


class SandboxPage(BaseModel):
    sandboxes: list[Sandbox]
    next_cursor: str | None
    unreachable_workers: list[str]


class ListQuery(Input):
    tag: list[Annotated[str, _Shaped(r"[^:]+:[\s\S]*", "must be name:value")]] = Field(
        default_factory=list, max_length=limits.MAX_TAGS
    )
    limit: int = Field(100, ge=1, le=limits.MAX_LIST_PAGE)
    cursor: Annotated[str, _Shaped(r"([0-9A-Z]{26})?", "must be a next_cursor from an earlier page")] = ""


class LeaseQuery(Input):
    ttl_seconds: Ttl


class ExecRequest(Input):
    command: Command = Field(description="A string for `sh -c`, or a list that is run as it is.")
    env: Env = Field(default_factory=dict)
    workdir: GuestPath | None = None
    user: UserName | None = Field(None, description="Run as this account. In a VM that takes sudo.")
    stdin: Base64 | None = None
    interactive: bool = Field(False, description="Keep standard input open.")
    tty: bool = False
    rows: Cells = 24
    cols: Cells = 80
    timeout_seconds: Seconds | None = None


class ExecQuery(Input):
    wait: Wait | None = None


class SocketQuery(Input):
    command: Command | None = Field(None, description="Once for `sh -c`; repeated for a list.")
    env: Env = Field(default_factory=dict)
    workdir: GuestPath | None = None
    user: UserName | None = None
    interactive: bool = False
    stdin: bool = Field(False, description="Another name for `interactive`.")
    tty: bool = Field(False, description="Implies `interactive`.")
    rows: CellsOrUnknown = 24
    cols: CellsOrUnknown = 80
    timeout_seconds: Seconds | None = None
    session: Name | None = None
    wait: float | None = Field(
        None, ge=0, description="For Orchard's clients. A sandbox needs no waiting for."
    )


class Exec(BaseModel):
    exec_id: str
    state: Literal["running", "exited", "failed"] = "running"
    exit_code: int | None = None
    signal: str | None = None
    timed_out: bool = False
    started_at: datetime
    finished_at: datetime | None = None
    reason: Literal["out_of_memory"] | None = None
    error: str | None = Field(None, description="Why the state is `failed`.")


class FramesQuery(Input):
    cursor: int = Field(0, ge=0)
    wait: Wait = 0


class StdinQuery(Input):
    eof: bool = False


class SignalQuery(Input):
    signal: Annotated[str, BeforeValidator(_signal_name), AfterValidator(_known_signal)] = Field(
        "TERM", json_schema_extra={"enum": [*SIGNALS]}
    )


class FileQuery(Input):
    path: GuestPath
    user: UserName | None = None


class UploadQuery(FileQuery):
    mode: Annotated[str, _Shaped(r"(0o|0)?[0-7]{1,4}", "must be octal, such as 644 or 755")] | None = None


class DirectoryQuery(FileQuery):
    path: GuestPath = "."


class RemoveQuery(FileQuery):
    recursive: bool = False


class Upload(BaseModel):
    path: str
    size: int
    sha256: str


class FileEntry(BaseModel):
    name: str
    type: Literal["file", "directory", "symlink", "other"]
    size: int
    mode: str = Field(description="Octal, such as 644.")
    modified_at: datetime


class Directory(BaseModel):
    entries: list[FileEntry]


class SessionRequest(Input):
    timeout_seconds: Seconds = Field(3600, description="The session closes by itself after this long.")


class Session(BaseModel):
    session_id: str
    created_at: datetime
    expires_at: datetime


class SessionList(BaseModel):
    sessions: list[Session]


class Stats(BaseModel):
    """A figure that cannot be read for this guest is null."""

    cpu_seconds: float | None = None
    memory_used_bytes: int | None = None
    memory_limit_bytes: int
    disk_used_bytes: int | None = None
    uptime_seconds: float


class LogsQuery(Input):
    tail: int | None = Field(None, ge=0, le=1_000_000)
    timestamps: bool = False
    follow: bool = False


class TunnelQuery(Input):
    port: int = Field(ge=1, le=65535)


class TokenRequest(Input):
    ttl_seconds: Annotated[int, Field(ge=1, le=3600), Number] = 300


class SandboxToken(BaseModel):
    token: str | None = Field(description="Null in development mode, which needs none.")
    expires_at: datetime


class WarmPool(BaseModel):
    virtualization: str
    image: str
    cpu: int
    target_count: int
    ready: int
    booting: int = 0
    demand: float = Field(0, description="The fleet's recent creates of this key, weighted by age.")
    last_error: str | None = Field(None, description="Why the last boot failed, with the script's output.")


class Worker(BaseModel):
    worker_id: str
    hostname: str
    url: str
    state: Literal["ready", "draining", "unavailable"]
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


class WorkerList(BaseModel):
    workers: list[Worker]


class Cleanup(BaseModel):
    sandboxes: list[str] = Field(description="Sandboxes that were expired or had lost their guest.")
    guests: list[str] = Field(description="Guests that no record owned.")
    unreachable_workers: list[str] = Field(default_factory=list)


class Health(BaseModel):
    status: Literal["ok", "degraded", "down"]
    auth_mode: Literal["production", "development"]
    components: dict[str, Literal["ok", "degraded", "down"]]
