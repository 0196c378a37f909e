"""The stored record of an exec. A change to this shape needs a default, or a migration in the store."""

from collections.abc import Callable
from datetime import datetime
from typing import Protocol

from pydantic import BaseModel

from traforetto.common.api.models import Exec
from traforetto.worker.exec.commands.supervisor import CommandHandle
from traforetto.worker.exec.spool import OutputCounts


class InputRecord(BaseModel):
    """What lets a write to an exec's stdin be retried. The input itself is on disk, in an `InputJournal`."""

    ended: bool = False
    written: dict[str, int] = {}  # bytes, by the Idempotency-Key of each of the last few writes
    writer: str | None = None  # the key of the latest write
    writer_from: int = 0  # the offset in the input after which its bytes are not yet in `written`


class ExecRecord(BaseModel):
    exec: Exec
    pid: int | None = None
    frames: int = 0
    interactive: bool = False
    tty: bool = False
    supervised: bool = False  # it outlives its connection, so it has to be killed if the exec fails
    session: str | None = None
    idempotency: str | None = None
    body_digest: str = ""  # of a session, its command's
    # For resuming it while it runs. `place` is its handle, without which it ends with its connection.
    place: CommandHandle | None = None
    tally: OutputCounts = OutputCounts()  # as of the spool's last rotation
    input: InputRecord | None = None
    deadline: datetime | None = None
    frozen_seconds_left: float | None = None  # in place of the deadline, while its guest is frozen
    tied_to_socket: bool = False
    resumable: bool = False
    oom_kills_before: int | None = None


class ExecStore(Protocol):
    def write_eventually(self, key: str, write: Callable[[], None]) -> None: ...

    def save_exec(self, sandbox_id: str, record: ExecRecord) -> None: ...

    def delete_exec(self, sandbox_id: str, exec_id: str) -> None: ...

    def find_exec(self, sandbox_id: str, exec_id: str) -> ExecRecord | None: ...

    def execs(self, sandbox_id: str) -> list[ExecRecord]: ...
