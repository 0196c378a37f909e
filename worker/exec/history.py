"""The execs that a sandbox remembers, found by id, session or idempotency key, with their output held to a budget.

A finished exec is on disk. Memory has only its id, its name and its files' sizes, and it is read again when asked for.
"""

import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from weakref import WeakValueDictionary

from traforetto.common.api.errors import ApiError
from traforetto.common.api.limits import MIB
from traforetto.worker.exec.execution import Execution
from traforetto.worker.exec.record import ExecRecord, ExecStore
from traforetto.worker.exec.spool import OutputDisk, Spool, segments_in
from traforetto.worker.ssh.pool import SshPool

MAX_FINISHED_EXECS = 1000
_UNLOAD_AFTER_SECONDS = 5
_SPARED_BYTES = 2 * MIB
_SPARED_EXECS = 16  # the last to finish, whose callers may not have read them yet
_CACHED_EXECS = 8  # the last that were used, as their readers come back for the next page


@dataclass(frozen=True)
class OutputLimits:
    exec_bytes: int
    sandbox_bytes: int


@dataclass(eq=False, repr=False)
class ExecHistory:
    _sandbox_id: str
    _directory: Path
    _ssh: SshPool
    _store: ExecStore
    _disk: OutputDisk
    _limits: OutputLimits
    _loaded: "_Index | None" = field(default_factory=lambda: _Index())
    _used_at: float = 0.0
    _disk_bytes: int = 0
    _trimmed_to: int = 0
    _closed: bool = False

    def load(self) -> list[Execution]:
        """Read the stored execs. Return those that were still running, which the caller must resume or `lose`."""
        self._loaded, self._disk_bytes, stored = _Index(), 0, segments_in(self._directory)
        records = self._store.execs(self._sandbox_id)
        for record in sorted(records, key=lambda each: each.exec.finished_at or each.exec.started_at):
            execution = self.new(record, stored.get(record.exec.exec_id, ()))
            self._disk_bytes += execution.spool.disk_bytes
            self.add(execution)
            if execution.done:
                self._loaded.note_end(execution)
                self._loaded.note_stored(execution)
        return list(self._loaded.held.values())

    def lose(self, execution: Execution, reason: str) -> None:
        command = execution.command
        execution.fail(reason)
        execution.conclude()
        self.finished(execution)
        if command is not None:
            command.release()

    def unload_if_unused(self) -> None:
        """Free the index of a sandbox at rest, of which a client may have thousands. The next use loads it."""
        if self._loaded is None or time.monotonic() - self._used_at < _UNLOAD_AFTER_SECONDS:
            return
        if all(one.done and not one.has_readers for one in self._loaded.in_memory.values()):
            self._loaded = None

    def new(self, record: ExecRecord, stored: Iterable[tuple[int, int]] = ()) -> Execution:
        exec_id, keep_bytes = record.exec.exec_id, self._limits.exec_bytes
        spool = Spool(self._directory, exec_id, keep_bytes, self._grew, stored, record.frames)
        return Execution(record, spool, self._ssh)

    def orphans(self) -> list[Execution]:
        """Return the failed execs whose processes have not been killed yet."""
        return [one for exec_id in list(self._index.orphans) if (one := self._fetch(exec_id))]

    def get(self, exec_id: str) -> Execution:
        if (execution := self.find(exec_id=exec_id)) is None:
            message = f"this sandbox has no such exec; it keeps the last {MAX_FINISHED_EXECS} that ended"
            raise ApiError("exec_not_found", message)
        return execution

    def find(self, name: str | None = None, exec_id: str = "") -> Execution | None:
        index = self._index
        execution = self._fetch(index.by_name.get(name or "", exec_id))
        if execution is not None and execution not in index.cached:
            index.cached.append(execution)
        return execution

    def add(self, execution: Execution) -> None:
        index, exec_id = self._index, execution.info.exec_id
        index.in_memory[exec_id] = index.held[exec_id] = execution
        if name := name_of(execution.record):
            index.by_name[name] = exec_id

    def end_session(self, execution: Execution) -> None:
        self._index.by_name.pop(name_of(execution.record) or "", None)
        execution.record.session = None
        self.save(execution)

    def save(self, execution: Execution) -> None:
        def write() -> None:
            if self._closed:
                return
            self._store.save_exec(self._sandbox_id, execution.record)
            if execution.done and self._loaded is not None:
                self._loaded.note_stored(execution)

        self._store.write_eventually(execution.info.exec_id, write)

    def forget(self, execution: Execution) -> None:
        self._index.remove(execution)
        exec_id = execution.info.exec_id
        self._store.write_eventually(exec_id, partial(self._store.delete_exec, self._sandbox_id, exec_id))

    def finished(self, execution: Execution) -> None:
        """Store an exec's end, and forget the one that ended longest ago if there are too many."""
        index = self._index
        index.note_end(execution)
        index.cached.append(execution)
        self.save(execution)
        if len(index.finished) > MAX_FINISHED_EXECS and (oldest := self._fetch(next(iter(index.finished)))):
            self.forget(oldest)
            while oldest.spool.drop_oldest():
                pass

    def trim(self, running: Iterable[Execution]) -> None:
        """Keep the output within the sandbox's budget and its client's share. Finished execs lose theirs first."""
        if self._disk_bytes == self._trimmed_to or not (self._over_budget or self._should_shed):
            return
        index = self._index
        finished = index.output
        while finished and (self._over_budget or (self._should_shed and len(finished) > _SPARED_EXECS)):
            exec_id = next(iter(finished))
            if (oldest := self._fetch(exec_id)) and oldest.spool.drop_oldest():
                index.note_output(oldest)
            else:
                del finished[exec_id]
        if self._should_shed:
            for exec_id in list(finished):
                if (execution := self._fetch(exec_id)) and not execution.has_readers:
                    execution.spool.shed()
                    index.note_output(execution)
        if self._over_budget:
            for execution in sorted(running, key=lambda each: -each.spool.disk_bytes):
                while self._over_budget and execution.spool.drop_oldest():
                    pass
        self._trimmed_to = self._disk_bytes

    def close(self) -> None:
        """Store nothing more, as the sandbox is being deleted."""
        self._closed = True

    @property
    def _over_budget(self) -> bool:
        return self._disk_bytes > self._limits.sandbox_bytes

    @property
    def _should_shed(self) -> bool:
        return self._disk_bytes > _SPARED_BYTES and self._disk.short

    @property
    def _index(self) -> "_Index":
        self._used_at = time.monotonic()
        if self._loaded is None:
            for unstored in self.load():
                self.lose(unstored, "the worker could not store this command's end")
        assert self._loaded is not None
        return self._loaded

    def _fetch(self, exec_id: str) -> Execution | None:
        index = self._index
        execution = index.in_memory.get(exec_id)
        if execution is not None or exec_id not in index.finished:
            return execution
        if (record := self._store.find_exec(self._sandbox_id, exec_id)) is None:
            return None
        execution = index.in_memory[exec_id] = self.new(record, index.output.get(exec_id, ()))
        return execution

    def _grew(self, change_bytes: int) -> None:
        self._disk_bytes += change_bytes
        self._disk.grew(change_bytes)


class _Index:
    """What memory holds of a sandbox's execs, by their ids."""

    def __init__(self) -> None:
        self.in_memory = WeakValueDictionary[str, Execution]()  # so that none is there twice
        self.held: dict[str, Execution] = {}  # still running, or with an end that could not be stored
        self.cached: deque[Execution] = deque(maxlen=_CACHED_EXECS)
        self.by_name: dict[str, str] = {}
        self.finished: dict[str, None] = {}  # in the order of their ends
        self.output: dict[str, tuple[tuple[int, int], ...]] = {}  # the finished ones' files, in that order
        self.orphans: set[str] = set()

    def note_end(self, execution: Execution) -> None:
        self.finished[execution.info.exec_id] = None
        self.note_output(execution)
        if execution.info.state == "failed" and execution.record.supervised:
            self.orphans.add(execution.info.exec_id)

    def note_stored(self, execution: Execution) -> None:
        self.held.pop(execution.info.exec_id, None)
        if not execution.record.supervised:
            self.orphans.discard(execution.info.exec_id)

    def note_output(self, execution: Execution) -> None:
        if stored := execution.spool.stored:
            self.output[execution.info.exec_id] = stored
        else:
            self.output.pop(execution.info.exec_id, None)

    def remove(self, execution: Execution) -> None:
        exec_id = execution.info.exec_id
        for table in (self.in_memory, self.held, self.finished, self.output):
            table.pop(exec_id, None)
        self.orphans.discard(exec_id)
        if self.by_name.get(name := name_of(execution.record) or "") == exec_id:
            del self.by_name[name]


def name_of(record: ExecRecord) -> str | None:
    return f"session {record.session}" if record.session else record.idempotency
