"""The request and response models of the routes for followed repositories."""

from datetime import datetime
from typing import Annotated

from pydantic import AfterValidator, BaseModel, Field

from traforetto.common.api.fields import Env, Number, PlainName
from traforetto.common.api.models import RequestModel
from traforetto.hub.models import Name
from traforetto.reconciler.source import GitSource, checked_branch
from traforetto.reconciler.status import Status


def _location(url: str) -> str:
    if GitSource.parse(url, "main").is_local and not url.strip().startswith(("/", "file:///")):
        raise ValueError("must be a URL, or a path on the hub's machine that begins with /")
    return url


class RepositoryRequest(RequestModel):
    name: PlainName
    url: Annotated[str, Field(max_length=4096), AfterValidator(_location)] = Field(
        description="A login in it is stored encrypted, and never shown."
    )
    client_id: Name = Field(description="Whose sandboxes it makes.")
    branch: Annotated[str, AfterValidator(checked_branch)] = "main"
    interval_seconds: Annotated[float, Field(ge=1, le=86400), Number] = 30
    secrets: Env = Field(default_factory=dict, description="All that its tables can use. Never shown again.")
    webhook_secret: Annotated[Name, Field(min_length=16)] | None = Field(
        None, description="Default: a new one."
    )


class Repository(BaseModel):
    name: str
    url: str
    branch: str
    client_id: str
    interval_seconds: float
    secrets: list[str]
    webhook_path: str
    created_at: datetime
    checked_at: datetime | None
    status: Status | None = Field(description="Null until the first pass.")


class NewRepository(Repository):
    webhook_secret: str = Field(description="Shown only here.")


class RepositoryList(BaseModel):
    repositories: list[Repository]
