"""The worker's database, `worker.db` in the state folder.

A commit reaches the kernel before the request is answered, so it outlasts any end of the worker. It is
not flushed to the device each time: a power cut ends the guests too, and cannot corrupt the log.
"""

import asyncio
import fcntl
import mmap
import os
import secrets
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import structlog
from pydantic import BaseModel

from traforetto.common.api.errors import StartupError
from traforetto.common.disk_full import is_disk_full
from traforetto.common.protocol.roster import RosterRow
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.exec.record import ExecRecord
from traforetto.worker.storage.ballast import DiskReserve
from traforetto.worker.storage.sandbox_records import SandboxRecord
from traforetto.worker.storage.saved.records import ImageRecord, LayerRecord

log = structlog.get_logger()
M = TypeVar("M", bound=BaseModel)

_CHANGES_PER_CHECKPOINT = 1000
_TRIES_WITH_RESERVE = 3
_MAPPED_LOG_BYTES = 8 * 1024 * 1024  # what those usually fill

# Script N takes the state from format N to N + 1. Add to the end; never edit one.
MIGRATIONS: Sequence[str] = (
    """
    CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE guests (guest_id TEXT PRIMARY KEY, record TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE sandboxes (sandbox_id TEXT PRIMARY KEY, record TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE execs (
        sandbox_id TEXT, exec_id TEXT, record TEXT NOT NULL, PRIMARY KEY (sandbox_id, exec_id)
    ) WITHOUT ROWID;
    """,
    "CREATE TABLE events (event_id TEXT PRIMARY KEY, record TEXT NOT NULL) WITHOUT ROWID",
    """
    CREATE TABLE images (digest TEXT PRIMARY KEY, record TEXT NOT NULL);
    CREATE TABLE layers (layer_id TEXT PRIMARY KEY, record TEXT NOT NULL) WITHOUT ROWID;
    """,
    """
    CREATE TABLE roster (key TEXT PRIMARY KEY, record TEXT NOT NULL);
    """,
)


@dataclass(frozen=True)
class Table(Generic[M]):
    """A table of one model's records, as JSON. `key` names its first column, and the field that this holds."""

    db: sqlite3.Connection
    name: str
    key: str
    model: type[M]

    def save(self, record: M) -> None:
        row = (getattr(record, self.key), record.model_dump_json())
        self.db.execute(f"REPLACE INTO {self.name} VALUES (?, ?)", row)

    def delete(self, key: str) -> None:
        self.db.execute(f"DELETE FROM {self.name} WHERE {self.key} = ?", (key,))

    def all(self) -> list[M]:
        rows = self.db.execute(f"SELECT record FROM {self.name}")
        return [self.model.model_validate_json(row) for (row,) in rows]


class WorkerStore:
    def __init__(self, state_dir: Path, migrations: Sequence[str] = MIGRATIONS) -> None:
        self._path = state_dir / "worker.db"
        self.flush_is_due = asyncio.Event()
        self._checkpointed_at = 0
        self._postponed: dict[str, Callable[[], None]] = {}
        self._log_mapping: mmap.mmap | None = None
        try:
            state_dir.mkdir(parents=True, exist_ok=True)
            self._reserve = DiskReserve(state_dir)
            self._lock = (state_dir / "lock").open("a")
        except OSError as error:
            raise StartupError(f"cannot use the state folder {state_dir}: {error.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._db = self._open(migrations)
            state_dir.chmod(0o700)
            self.instance_id = self.metadata("instance_id", secrets.token_hex(6))
            self.ticket_salt = self.metadata("ticket_salt", secrets.token_hex(16))
            if os.path.getsize(log_path := f"{self._path}-wal") < _MAPPED_LOG_BYTES:
                os.truncate(log_path, _MAPPED_LOG_BYTES)  # SQLite passes over the zeros
        except BaseException as error:
            self._lock.close()
            if isinstance(error, BlockingIOError):
                message = f"another worker is using {state_dir}; give this one its own --state-dir"
                raise StartupError(message) from None
            if isinstance(error, sqlite3.Error | OSError):
                raise StartupError(f"cannot open {self._path}: {error}") from None
            raise
        self.guests = Table(self._db, "guests", "guest_id", GuestSpec)
        self.sandboxes = Table(self._db, "sandboxes", "sandbox_id", SandboxRecord)
        self.images = Table(self._db, "images", "digest", ImageRecord)
        self.layers = Table(self._db, "layers", "layer_id", LayerRecord)
        self._roster = Table(self._db, "roster", "key", RosterRow)

    def _open(self, migrations: Sequence[str]) -> sqlite3.Connection:
        if self._path.exists():
            with closing(sqlite3.connect(f"{self._path.absolute().as_uri()}?mode=ro", uri=True)) as reader:
                found = reader.execute("PRAGMA user_version").fetchone()[0]
            if found > len(migrations):
                raise StartupError(
                    f"{self._path} has format {found}, and this version reads up to {len(migrations)}; "
                    "run the newer Traforetto that wrote it"
                )
        db = sqlite3.connect(self._path, isolation_level=None)
        try:
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("PRAGMA synchronous = NORMAL")
            # `flush` does this work off the event loop. The automatic one is only a backstop.
            db.execute("PRAGMA wal_autocheckpoint = 20000")
            for version in range(db.execute("PRAGMA user_version").fetchone()[0], len(migrations)):
                db.executescript(
                    f"BEGIN; {migrations[version]}; PRAGMA user_version = {version + 1}; COMMIT;"
                )
        except BaseException:
            db.close()
            raise
        return db

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All that the block writes is stored, or none of it. The block must not wait."""
        if self._db.in_transaction:
            yield
            return
        with self._db:
            self._db.execute("BEGIN")
            yield

    def write_eventually(self, key: str, write: Callable[[], None]) -> None:
        """Record something that has already happened, and so cannot be refused.

        On a full disk it draws on the reserve. If that fails too, `write` is called again at each flush, unless a later
        one with the same `key` takes its place. So it has to store what is true at the time of the call.
        """
        if (error := self._write_with_reserve(write)) is None:
            self._postponed.pop(key, None)
            return
        if key not in self._postponed:
            log.error("write_postponed", record=key, reason=str(error))
        self._postponed[key] = write

    def _write_with_reserve(self, write: Callable[[], None]) -> sqlite3.Error | None:
        tries_left = _TRIES_WITH_RESERVE
        while True:
            try:
                write()
                return None
            except sqlite3.Error as error:
                if not (tries_left and is_disk_full(error) and self._reserve.release_some()):
                    return error
                tries_left -= 1

    def _catch_up(self) -> None:
        for key, write in list(self._postponed.items()):
            if self._write_with_reserve(write) is not None:
                return
            del self._postponed[key]

    def metadata(self, name: str, default: str) -> str:
        """The value of a named piece of metadata. The first call stores its default."""
        self._db.execute("INSERT OR IGNORE INTO facts VALUES (?, ?)", (name, default))
        return str(self._db.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()[0])

    def set_metadata(self, name: str, value: str) -> None:
        self._db.execute("REPLACE INTO facts VALUES (?, ?)", (name, value))

    def save_sandbox(self, record: SandboxRecord) -> None:
        self.sandboxes.save(record)
        self.flush_is_due.set()  # after a power cut, a guest with no record is swept away with all that it had synced

    def delete_sandbox(self, sandbox_id: str) -> None:
        with self.transaction():
            self.sandboxes.delete(sandbox_id)
            self._db.execute("DELETE FROM execs WHERE sandbox_id = ?", (sandbox_id,))

    def save_exec(self, sandbox_id: str, record: ExecRecord) -> None:
        row = (sandbox_id, record.exec.exec_id, record.model_dump_json())
        self._db.execute("REPLACE INTO execs VALUES (?, ?, ?)", row)

    def delete_exec(self, sandbox_id: str, exec_id: str) -> None:
        self._db.execute("DELETE FROM execs WHERE sandbox_id = ? AND exec_id = ?", (sandbox_id, exec_id))

    def find_exec(self, sandbox_id: str, exec_id: str) -> ExecRecord | None:
        query = "SELECT record FROM execs WHERE sandbox_id = ? AND exec_id = ?"
        row = self._db.execute(query, (sandbox_id, exec_id)).fetchone()
        return ExecRecord.model_validate_json(row[0]) if row else None

    def execs(self, sandbox_id: str) -> list[ExecRecord]:
        rows = self._db.execute(
            "SELECT record FROM execs WHERE sandbox_id = ? ORDER BY exec_id", (sandbox_id,)
        )
        return [ExecRecord.model_validate_json(row) for (row,) in rows]

    def save_images(self, records: list[ImageRecord]) -> None:
        with self.transaction():
            for record in records:
                self.images.save(record)

    def save_roster(self, rows: Iterable[RosterRow], *, replace: bool) -> None:
        with self.transaction():
            if replace:
                self._db.execute("DELETE FROM roster")
            for row in rows:
                self._roster.save(row)

    def roster(self) -> list[RosterRow]:
        return self._roster.all()

    def save_event(self, event_id: str, record: str) -> None:
        def insert() -> None:
            self._db.execute("INSERT INTO events VALUES (?, ?)", (event_id, record))

        if self._db.in_transaction:
            insert()
        else:
            self.write_eventually(event_id, insert)

    def delete_events(self, event_ids: Iterable[str]) -> None:
        """Delete events that were delivered. If that fails, they are only sent once more."""
        event_ids = list(event_ids)
        for event_id in event_ids:
            self._postponed.pop(event_id, None)
        with suppress(sqlite3.Error), self.transaction():
            self._db.executemany("DELETE FROM events WHERE event_id = ?", zip(event_ids))

    def events(self) -> list[str]:
        return [row for (row,) in self._db.execute("SELECT record FROM events ORDER BY event_id")]

    async def flush(self) -> None:
        """Bring what is committed to the device.

        The first commit after a checkpoint waits for the device too, and on the event loop, so those are rare.
        """
        self._catch_up()
        self._reserve.refill()
        due = self._db.total_changes - self._checkpointed_at >= _CHANGES_PER_CHECKPOINT
        if due:
            self._checkpointed_at = self._db.total_changes

        def run() -> None:
            with suppress(FileNotFoundError), open(f"{self._path}-wal", "rb") as wal:
                os.fsync(wal.fileno())
                if due or self._log_mapping is None:
                    self._log_mapping = _mapped(wal.fileno())
            if due:
                with closing(sqlite3.connect(self._path)) as db:
                    db.execute("PRAGMA wal_checkpoint(PASSIVE)")

        await asyncio.to_thread(run)

    def close(self) -> None:
        self._catch_up()
        self._reserve.close()
        self._db.close()
        self._lock.close()


def _mapped(log: int) -> mmap.mmap:
    """Map the log, to keep it cached. A commit writes part of a page, so it would wait for one that is not."""
    flags = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
    return mmap.mmap(log, min(os.fstat(log).st_size, _MAPPED_LOG_BYTES), flags, mmap.PROT_READ)
