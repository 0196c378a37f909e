"""Writes the JSON frames that carry an exec's output, and parses those that a WebSocket client sends."""

import json
from typing import Annotated, Any, Literal

import pybase64
from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from traforetto.common.api.fields import Base64, CellsOrUnknown
from traforetto.common.api.models import Exec
from traforetto.common.api.validation import explain

Stream = Literal["stdout", "stderr"]
_MAX_VALUES = 10_000


class StdinFrame(BaseModel):
    type: Literal["stdin"]
    data: Base64 | None = None


class TerminalSize(BaseModel):
    rows: CellsOrUnknown
    cols: CellsOrUnknown


class ResizeFrame(BaseModel):
    type: Literal["resize"]
    terminal: TerminalSize


class WatermarkFrame(BaseModel):
    type: Literal["history", "ack"]
    watermark: int = Field(0, ge=0)


class LeaveFrame(BaseModel):
    type: Literal["detach", "close"]


ClientFrame = StdinFrame | ResizeFrame | WatermarkFrame | LeaveFrame
_CLIENT_FRAME: TypeAdapter[ClientFrame] = TypeAdapter(Annotated[ClientFrame, Field(discriminator="type")])


def parse_client_frame(text: str | bytes) -> ClientFrame:
    """Parse a client's frame. Raises ValueError with what is wrong."""
    marks = (b",", b"[", b"{") if isinstance(text, bytes) else (",", "[", "{")
    if sum(map(text.count, marks)) > _MAX_VALUES:  # type: ignore[arg-type]
        raise ValueError(f"bad frame: it has over {_MAX_VALUES:,} values")
    try:
        return _CLIENT_FRAME.validate_json(text)
    except ValidationError as error:
        raise ValueError(f"bad frame: {explain(error, StdinFrame)[:500]}") from None


def output_frame(stream: Stream, data: bytes, watermark: int | None) -> bytes:
    # Base64 needs no escaping, and a JSON encoder would scan it all again.
    ending = b'"}' if watermark is None else b'","watermark":%d}' % watermark
    encoded = pybase64.b64encode(data)
    return b"".join((b'{"type":"', stream.encode(), b'","data":"', encoded, ending))


def last_frame(ended: Exec, watermark: int | None) -> bytes:
    if ended.state == "failed":
        return error_frame(ended.error or "the exec failed", watermark)
    notable = {"signal": ended.signal, "timed_out": ended.timed_out, "reason": ended.reason}
    outcome = {"code": ended.exit_code} | {name: value for name, value in notable.items() if value}
    return _frame({"type": "exit", "exit": outcome}, watermark)


def error_frame(message: str, watermark: int | None = None) -> bytes:
    return _frame({"type": "error", "error": message}, watermark)


def no_more_history_frame(watermark: int) -> bytes:
    return _frame({"type": "no_more_history"}, watermark)


def _frame(fields: dict[str, Any], watermark: int | None) -> bytes:
    if watermark is not None:
        fields["watermark"] = watermark
    return json.dumps(fields, separators=(",", ":")).encode()
