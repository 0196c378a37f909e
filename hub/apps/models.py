"""The request and response models of the routes for apps, functions and triggers."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, model_validator

from traforetto.common.api.fields import Image, Matching, Number
from traforetto.common.api.limits import MIN_MEMORY_MIB
from traforetto.common.api.models import Network, RequestModel
from traforetto.hub.apps import limits
from traforetto.hub.apps.hosts import checked_claim
from traforetto.hub.apps.paths import checked_path


def at_most_bytes(limit: int) -> AfterValidator:
    def check(text: str) -> str:
        if len(text.encode()) > limit:
            raise ValueError(f"is over {limit:,} bytes")
        return text

    return AfterValidator(check)


def _any_method(method: object) -> object:
    return {"*": "ANY"}.get(method, method.upper()) if isinstance(method, str) else method


Slug = Annotated[
    str,
    Matching(
        r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?", "must be up to 63 lower-case letters, digits and inner hyphens"
    ),
]
Word = Annotated[
    str, Matching(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}", "must be up to 64 letters, digits and _ . -")
]
Runtime = Literal["python", "node"]
Method = Annotated[
    Literal["ANY", "GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"], BeforeValidator(_any_method)
]
RunStatus = Literal["ok", "error", "timeout", "refused"]
VersionNumber = Annotated[int, Field(ge=1, lt=2**31), Number]
_Cursor = Annotated[str, Matching(r"(run_[0-9A-Z]{26})?", "must be a next_cursor from an earlier page")]
_Cron = Annotated[str, Matching(r"[ -~]{1,200}", "must be a schedule such as '0 9 * * MON-FRI'")]
_Timezone = Annotated[str, Matching(r"[A-Za-z0-9_+/-]{1,64}", "must be a name such as Europe/Rome")]


class AppRequest(RequestModel):
    slug: Slug


class App(BaseModel):
    app_id: str = Field(description="Also the `client_id` of its sandboxes and saved images.")
    slug: str
    url: str
    created_at: datetime
    scopes: list[str] = Field(description="What the caller may do in it.")


class AppList(BaseModel):
    apps: list[App]


class HostRequest(RequestModel):
    host: Annotated[str, Field(max_length=300), AfterValidator(checked_claim)] = Field(
        description="Such as `example.org`, `*.example.org` or `{tenant}.example.org`."
    )


class Host(BaseModel):
    host_id: str
    host: str


class HostList(BaseModel):
    hosts: list[Host]


class RouteRequest(RequestModel):
    method: Method = "ANY"
    path: Annotated[str, Field(max_length=1024), AfterValidator(checked_path)] = Field(
        description="Such as `/hello`, `/hello/:name` or `/files/*`."
    )
    function: Word


class Route(BaseModel):
    route_id: str
    method: str
    path: str
    function: str


class RouteList(BaseModel):
    routes: list[Route]


class FunctionSettings(RequestModel):
    runtime: Runtime
    description: str = Field("", max_length=1000)
    image: Image | None = Field(None, description="Default: the fleet's.")
    timeout_seconds: Annotated[float, Field(gt=0, le=limits.TIMEOUT_SECONDS), Number] = 30
    memory_mib: Annotated[int, Field(ge=MIN_MEMORY_MIB, le=10**9), Number] = 256
    network: Network | None = Field(None, description="Default: the fleet's.")


class FunctionRequest(FunctionSettings):
    source: Annotated[str, at_most_bytes(limits.SOURCE_BYTES)]


class FunctionSummary(FunctionSettings):
    name: str
    version: int
    saved_at: datetime
    saved_by: str


class Function(FunctionSummary):
    source: str


class FunctionList(BaseModel):
    functions: list[FunctionSummary]


class VersionList(BaseModel):
    versions: list[FunctionSummary] = Field(description="The newest first.")


class FunctionQuery(RequestModel):
    version: int | None = Field(None, ge=1, lt=2**31, description="Default: the one that runs.")


class RollbackRequest(RequestModel):
    version: VersionNumber


class RunQuery(RequestModel):
    limit: int = Field(50, ge=1, le=200)
    cursor: _Cursor = ""


class Run(BaseModel):
    run_id: str
    parent_run_id: str | None = Field(
        description="The run that invoked it, or made the change that it follows."
    )
    version: int
    source: Literal["http", "invoke", "cron", "kv"]
    route: str | None = Field(description="As it was declared. The path that was asked for is not kept.")
    status: RunStatus
    status_code: int
    started_at: datetime
    duration_ms: float
    logs: str
    error: str | None


class RunPage(BaseModel):
    runs: list[Run] = Field(description="The newest first.")
    next_cursor: str | None


class SecretRequest(RequestModel):
    value: Annotated[str, at_most_bytes(limits.SECRET_BYTES)]


class Secret(BaseModel):
    name: str
    updated_at: datetime
    readable: bool = Field(True, description="False while the hub lacks the key that it was stored under.")


class SecretList(BaseModel):
    secrets: list[Secret]


class TriggerRequest(RequestModel):
    function: Word
    cron: _Cron | None = Field(None, description="Five fields, or six with the second first.")
    timezone: _Timezone | None = Field(None, description="Of `cron`. Default: UTC.")
    collection: Word | None = Field(None, description="Run on each change in it.")

    @model_validator(mode="after")
    def _one_kind(self) -> "TriggerRequest":
        if (self.cron is None) == (self.collection is None) or (self.timezone and not self.cron):
            raise ValueError("give either cron, perhaps with timezone, or collection")
        return self


class Trigger(BaseModel):
    trigger_id: str
    function: str
    cron: str | None
    timezone: str | None
    collection: str | None
    next_at: datetime | None
    waiting: int = Field(description="Its events that have not been run to their end.")
    drops: int = Field(0, description="How often it has given an event up, or skipped ticks.")
    last_drop_at: datetime | None = None
    last_drop: str | None = Field(None, description="What was dropped then, and why.")


class TriggerList(BaseModel):
    triggers: list[Trigger]
