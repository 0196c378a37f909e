"""Models that only the OpenAPI document uses, for the responses that the services write directly as bytes."""

from typing import Annotated, Literal

from pydantic import BaseModel, Field, RootModel

from traforetto.common.api import frames
from traforetto.common.api.fields import Base64
from traforetto.common.api.models import Exec, SandboxState

Watermark = Annotated[
    int | None, Field(description="On polled frames and those of a named session. It is the cursor.")
]


class OutputFrame(BaseModel):
    """A piece of the command's output. It may end in the middle of a character."""

    type: frames.Stream
    data: Base64
    watermark: Watermark = None


class Outcome(BaseModel):
    code: int = Field(description="Death by signal N is 128+N.")
    signal: str | None = None
    timed_out: bool = False
    reason: Literal["out_of_memory"] | None = None


class ExitFrame(BaseModel):
    """The last frame of a command that ended."""

    type: Literal["exit"]
    exit: Outcome
    watermark: Watermark = None


class ErrorFrame(BaseModel):
    """The last frame of a command that could not start or was lost, or the answer to a bad frame."""

    type: Literal["error"]
    error: str
    watermark: Watermark = None


class NoMoreHistoryFrame(BaseModel):
    """Ends the replay that a `history` frame asked for."""

    type: Literal["no_more_history"]
    watermark: int


Frame = OutputFrame | ExitFrame | ErrorFrame


class WorkerFrame(RootModel[Frame | NoMoreHistoryFrame]):
    """A text message from the worker on an exec's WebSocket."""


class ClientFrame(RootModel[frames.ClientFrame]):
    """A text message from the client on an exec's WebSocket."""


class FramePage(BaseModel):
    frames: list[Frame]
    next_cursor: int
    done: bool = Field(description="True once the last frame has been given.")


class StartedExec(Exec):
    """With `wait`, it also holds the first page of frames."""

    frames: list[Frame] | None = None
    next_cursor: int | None = None
    done: bool | None = None


class Error(BaseModel):
    code: str = Field(description="Stable, for programs.")
    message: str = Field(description="Names the cause and the fix, for people.")
    request_id: str = Field(description="Finds the request in the service's log.")
    state: SandboxState | None = Field(None, description="With `invalid_state`: the sandbox's state.")
    allowed_states: list[SandboxState] | None = Field(None, description="With `invalid_state`.")
    first_cursor: int | None = Field(None, description="With `output_expired`: where to read on.")
    allowed: list[str] | None = Field(None, description="With `method_not_allowed`: the route's methods.")


class ErrorEnvelope(BaseModel):
    error: Error
