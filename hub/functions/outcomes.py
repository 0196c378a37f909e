"""The outcome of a function's run: its validated response, or an error."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, Field

from traforetto.common.api.errors import ApiError
from traforetto.common.api.fields import Matching, Scalar

BodyKind = Literal["json", "text", "bytes", "none"]
MEDIA_TYPES = {
    "json": "application/json",
    "text": "text/plain; charset=utf-8",
    "bytes": "application/octet-stream",
}
_HeaderName = Annotated[str, Matching(r"[!#$%&'*+.^_`|~0-9A-Za-z-]{1,256}", "must be a header's name")]
_HeaderValue = Annotated[Scalar, Matching(r"[^\x00-\x08\x0a-\x1f\x7f]*", "must be one line of text")]
_HeaderValues = Annotated[
    list[_HeaderValue], BeforeValidator(lambda one: one if isinstance(one, list) else [one])
]


class FunctionResponse(BaseModel):
    kind: BodyKind
    status: int | None = Field(None, ge=200, le=599)  # None for a bare value
    headers: dict[_HeaderName, _HeaderValues] = Field(default_factory=dict, max_length=100)


@dataclass(frozen=True)
class RunOutcome:
    run_id: str
    response: FunctionResponse | ApiError  # an error has no detail, as the public may see it
    body: bytes = field(default=b"", repr=False)
    detail: str | None = None

    @property
    def status_code(self) -> int:
        return self.response.status or 200
