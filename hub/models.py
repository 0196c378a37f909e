"""The request and response models of the routes for API keys."""

from collections.abc import Collection
from datetime import datetime
from typing import Annotated

from pydantic import AfterValidator, BaseModel, Field

from traforetto.common.api.models import RequestModel
from traforetto.common.auth.callers import CLIENT_SCOPES


def _printable(text: str) -> str:
    if not text.isprintable() or text != text.strip():
        raise ValueError("must be printable, with no space at either end")
    return text


def one_of(scopes: Collection[str]) -> AfterValidator:
    def check(name: str) -> str:
        if name not in scopes:
            raise ValueError(f"must be one of {', '.join(sorted(scopes))}")
        return name

    return AfterValidator(check)


Name = Annotated[str, Field(min_length=1, max_length=256), AfterValidator(_printable)]
ScopeName = Annotated[str, one_of(CLIENT_SCOPES), Field(json_schema_extra={"enum": [*sorted(CLIENT_SCOPES)]})]


class KeyOptions(RequestModel):
    name: Name = Field(description="A note, such as where the key is used.")
    ttl_seconds: int | None = Field(
        None, ge=1, le=100 * 365 * 86400, strict=True, description="Default: it does not expire."
    )


class KeyRequest(KeyOptions):
    client_id: Name = Field(description="Whose sandboxes, images and volumes the key reaches.")
    scopes: list[ScopeName] | None = Field(
        None, min_length=1, max_length=100, description="Default: all that a client may do."
    )


class KeyQuery(RequestModel):
    client_id: Name | None = None


class Key(BaseModel):
    key_id: str
    client_id: str
    name: str
    scopes: list[str]
    created_at: datetime
    expires_at: datetime | None
    account_id: str | None = None
    app_id: str | None = Field(None, description="The one app that it is bound to.")


class NewKey(Key):
    key: str = Field(description="Shown only here. The hub keeps a hash of it.")


class KeyList(BaseModel):
    keys: list[Key]


class KeyToken(BaseModel):
    token: str = Field(description="Reusable. Empty in development mode, where none is needed.")
    ttl_seconds: int
    client_id: str
    controller_url: str
