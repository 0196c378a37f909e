"""What is stored of an exec. A change to this shape needs a default, or a migration in the store."""

from typing import Protocol

from pydantic import BaseModel

from traforetto.common.models import Exec


class ExecRecord(BaseModel):
    exec: Exec
    pid: int | None = None
    frames: int = 0
    interactive: bool = False
    tty: bool = False
    supervised: bool = False  # it has a timeout or a socket that is meant to end it
    session: str | None = None
    idempotency: str | None = None
    body_digest: str = ""


class ExecStore(Protocol):
    def save_exec(self, sandbox_id: str, record: ExecRecord) -> None: ...

    def delete_exec(self, sandbox_id: str, exec_id: str) -> None: ...

    def execs(self, sandbox_id: str) -> list[ExecRecord]: ...
