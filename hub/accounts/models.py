"""The request and response models of the routes for accounts."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, Field

from traforetto.common.api.fields import Matching
from traforetto.common.api.models import RequestModel
from traforetto.hub.accounts.permissions import KEY_SCOPES, AppRole, Role
from traforetto.hub.apps.models import Slug
from traforetto.hub.models import KeyOptions, one_of

Username = Annotated[
    str,
    Matching(r"[a-z0-9][a-z0-9._@+-]{0,127}", "must be up to 128 letters, digits and . _ @ + -"),
    BeforeValidator(lambda name: name.strip().lower() if isinstance(name, str) else name),
]
Password = Annotated[str, Field(max_length=1024)]
NewPassword = Annotated[Password, Field(min_length=8)]
KeyScope = Annotated[str, one_of(KEY_SCOPES), Field(json_schema_extra={"enum": [*sorted(KEY_SCOPES)]})]


class Login(RequestModel):
    username: Username
    password: Password


class AccountRequest(RequestModel):
    username: Username
    password: NewPassword
    role: Role = "member"


class AccountChange(RequestModel):
    role: Role | None = None
    active: bool | None = Field(None, description="False ends its sessions and its keys, for good.")
    password: NewPassword | None = Field(None, description="It ends the account's sessions.")


class PasswordChange(RequestModel):
    current_password: Password
    password: NewPassword


class Account(BaseModel):
    account_id: str = Field(description="Also the `client_id` of its keys that are bound to no app.")
    username: str
    role: str
    active: bool
    created_at: datetime


class AccountList(BaseModel):
    accounts: list[Account]


class Me(BaseModel):
    name: str
    role: str
    by: Literal["session", "key", "token", "development"]
    scopes: list[str] = Field(description="What the caller may do outside any app.")


class MemberRequest(RequestModel):
    role: AppRole


class Member(BaseModel):
    username: str
    role: str


class MemberList(BaseModel):
    members: list[Member]


class OwnKeyRequest(KeyOptions):
    scopes: list[KeyScope] | None = Field(
        None, min_length=1, max_length=100, description="Default: all that the account may do with a key."
    )
    app: Slug | None = Field(None, description="Bind it to this app.")
