"""`Operation` describes one API route: who may call it, what it takes, and what it returns."""

from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel

from traforetto.common.auth.callers import Scope

Content = type[BaseModel] | str | None  # a model for JSON, a media type for anything else
Service = Literal["controller", "worker"]
ANY_METHOD = "*"


@dataclass(frozen=True)
class Operation:
    name: str  # also that of the method that serves it
    scope: str  # a `Scope`, or one that a service defines for its own routes
    method: str
    path: str
    summary: str
    status: int | Literal["default"] = 200
    response: Content = None
    query: type[BaseModel] | None = None
    body: Content = None
    errors: tuple[int, ...] = ()  # beyond those that its scope and its body bring
    stream: bool = False  # it can stay open or work in the guest, and so takes one of its sandbox's streams
    both_services: bool = False
    idempotent: bool = False
    description: str = ""
    messages: tuple[type[BaseModel], type[BaseModel]] | None = None  # a WebSocket's: sent, and received

    @property
    def names_sandbox(self) -> bool:
        return "{sandbox_id}" in self.path

    @property
    def is_websocket(self) -> bool:
        return self.status == 101

    def served_by(self, service: Service) -> bool:
        on_worker = self.names_sandbox or self.scope is Scope.QUERY
        return self.both_services or on_worker == (service == "worker")
