"""What the document says of one method on one path."""

from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel

Content = type[BaseModel] | str | None  # a model for JSON, a media type for anything else


@dataclass(frozen=True)
class Operation:
    name: str
    method: str
    path: str
    summary: str
    status: int | Literal["default"] = 200
    answer: Content = None
    query: type[BaseModel] | None = None
    body: Content = None
    errors: tuple[int, ...] = ()  # beyond those that its access and its body bring
    access: Literal["anyone", "client", "operator"] = "client"
    idempotent: bool = False
    description: str = ""
    messages: tuple[type[BaseModel], type[BaseModel]] | None = None  # a WebSocket's: sent, and received

    @property
    def names_sandbox(self) -> bool:
        return "{sandbox_id}" in self.path

    @property
    def is_websocket(self) -> bool:
        return self.status == 101
