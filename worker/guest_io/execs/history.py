"""The execs that a sandbox remembers: their records, their names, and their output within its budgets."""

import sqlite3
import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import structlog

from traforetto.common.errors import ApiError
from traforetto.common.limits import MIB
from traforetto.worker.guest_io.execs.execution import Execution
from traforetto.worker.guest_io.execs.record import ExecRecord, ExecStore
from traforetto.worker.guest_io.execs.spool import OutputDisk, Spool, segments_in
from traforetto.worker.guest_io.link import Link

log = structlog.get_logger()

KEPT_EXECS = 1000
_UNLOAD_AFTER_SECONDS = 5
_SPARED_BYTES = 2 * MIB
_SPARED_EXECS = 16  # the last to finish, whose callers may not have read them yet


@dataclass(frozen=True)
class OutputLimits:
    exec_bytes: int
    sandbox_bytes: int


class History:
    def __init__(
        self,
        sandbox_id: str,
        folder: Path,
        link: Link,
        store: ExecStore,
        disk: OutputDisk,
        limits: OutputLimits,
    ) -> None:
        self._sandbox_id = sandbox_id
        self._folder = folder
        self._link = link
        self._store = store
        self._disk = disk
        self._limits = limits
        self._loaded: _Index | None = _Index()
        self._used_at = 0.0
        self._disk_bytes = 0
        self._trimmed_to = 0
        self._closed = False

    def load(self) -> list[Execution]:
        """Read what is stored. Gives the execs that were still running then, which the caller must see to."""
        self._loaded, self._disk_bytes, stored = _Index(), 0, segments_in(self._folder)
        for record in self._store.execs(self._sandbox_id):
            execution = self.new(record, stored.get(record.exec.exec_id, ()))
            self._disk_bytes += execution.spool.disk_bytes
            self.add(execution)
            if execution.done:
                self._loaded.note_output(execution)
        return [execution for execution in self._loaded.by_id.values() if not execution.done]

    def lose(self, execution: Execution, reason: str) -> None:
        command = execution.command
        execution.fail(reason)
        execution.conclude()
        self.save(execution)
        if command is not None:
            command.release()
        self._index.note_output(execution)

    def unload_if_unused(self) -> None:
        """For a sandbox at rest, of which a client may have thousands. The next use reads them again."""
        if self._loaded is None or time.monotonic() - self._used_at < _UNLOAD_AFTER_SECONDS:
            return
        if all(one.done and not one.has_readers for one in self._loaded.by_id.values()):
            self._loaded = None

    def new(self, record: ExecRecord, stored: Iterable[tuple[int, int]] = ()) -> Execution:
        exec_id, keep_bytes = record.exec.exec_id, self._limits.exec_bytes
        spool = Spool(self._folder, exec_id, keep_bytes, self._grew, stored, record.frames)
        return Execution(record, spool, self._link)

    def all(self) -> Collection[Execution]:
        return self._index.by_id.values()

    def get(self, exec_id: str) -> Execution:
        if (execution := self._index.by_id.get(exec_id)) is None:
            raise ApiError("exec_not_found", f"this sandbox has no such exec; it keeps its last {KEPT_EXECS}")
        return execution

    def find(self, name: str | None = None, exec_id: str = "") -> Execution | None:
        return self._index.by_name.get(name or "") or self._index.by_id.get(exec_id)

    def add(self, execution: Execution) -> None:
        self._index.by_id[execution.info.exec_id] = execution
        if name := name_of(execution.record):
            self._index.by_name[name] = execution

    def end_session(self, execution: Execution) -> None:
        self._index.by_name.pop(name_of(execution.record) or "", None)
        execution.record.session = None
        self.save(execution)

    def save(self, execution: Execution) -> None:
        try:
            if not self._closed:
                self._store.save_exec(self._sandbox_id, execution.record)
        except sqlite3.Error as error:
            log.error("exec_not_stored", reason=str(error))

    def forget(self, execution: Execution) -> None:
        index = self._index
        index.by_id.pop(execution.info.exec_id, None)
        if index.by_name.get(name := name_of(execution.record) or "") is execution:
            del index.by_name[name]
        index.finished_with_output.pop(execution, None)
        with suppress(sqlite3.Error):
            self._store.delete_exec(self._sandbox_id, execution.info.exec_id)

    def finished(self, execution: Execution, still_running: int) -> None:
        self.save(execution)
        index = self._index
        index.note_output(execution)
        if len(index.by_id) > KEPT_EXECS + still_running:
            oldest = next(other for other in index.by_id.values() if other.done)
            self.forget(oldest)
            while oldest.spool.drop_oldest():
                pass

    def trim(self, running: Iterable[Execution]) -> None:
        """Keep the output within the sandbox's budget and its client's share. Finished execs lose theirs first."""
        if self._disk_bytes == self._trimmed_to or not (self._over_budget or self._can_give_way):
            return
        finished = self._index.finished_with_output
        while finished and (self._over_budget or (self._can_give_way and len(finished) > _SPARED_EXECS)):
            if not (oldest := next(iter(finished))).spool.drop_oldest():
                del finished[oldest]
        if self._can_give_way:
            for execution in finished:
                if not execution.has_readers:
                    execution.spool.shed()
        if self._over_budget:
            for execution in sorted(running, key=lambda each: -each.spool.disk_bytes):
                while self._over_budget and execution.spool.drop_oldest():
                    pass
        self._trimmed_to = self._disk_bytes

    def close(self) -> None:
        """Nothing more is stored, as the sandbox is going."""
        self._closed = True

    @property
    def _over_budget(self) -> bool:
        return self._disk_bytes > self._limits.sandbox_bytes

    @property
    def _can_give_way(self) -> bool:
        return self._disk_bytes > _SPARED_BYTES and self._disk.short

    @property
    def _index(self) -> "_Index":
        self._used_at = time.monotonic()
        if self._loaded is None:
            for unstored in self.load():
                self.lose(unstored, "the worker could not store this command's end")
        assert self._loaded is not None
        return self._loaded

    def _grew(self, change_bytes: int) -> None:
        self._disk_bytes += change_bytes
        self._disk.grew(change_bytes)


class _Index:
    def __init__(self) -> None:
        self.by_id: dict[str, Execution] = {}
        self.by_name: dict[str, Execution] = {}
        self.finished_with_output: dict[Execution, None] = {}  # oldest first

    def note_output(self, execution: Execution) -> None:
        if execution.spool.disk_bytes:
            self.finished_with_output[execution] = None


def name_of(record: ExecRecord) -> str | None:
    return f"session {record.session}" if record.session else record.idempotency
