"""The hub's database: SQLite in its state folder, or PostgreSQL, and leases on its rows."""

import asyncio
import fcntl
import logging
import os
import sqlite3
import time
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import sqlalchemy as sa
import structlog

from traforetto.common.api.errors import StartupError
from traforetto.hub.errors import HubError
from traforetto.hub.migrations.upgrade import upgrade
from traforetto.hub.settings import HubSettings
from traforetto.hub.tables import write_check

log = structlog.get_logger()
T = TypeVar("T")

_POSTGRES_CONNECTIONS = 8
_STATEMENT_SECONDS = 10
_DEADLINE_SECONDS = 15
_READ_ONLY = "25006"
_OUTAGES = (sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.InternalError, TimeoutError)


class Database:
    def __init__(self, engine: sa.Engine, connections: int) -> None:
        self._engine = engine
        self._threads = ThreadPoolExecutor(connections, "database")
        self.reachable = True  # the last transaction worked, which may only have read
        self.writable = True  # none has failed since `check_writing` last passed

    async def run(self, work: Callable[[sa.Connection], T], *, durable: bool = True) -> T:
        """Run `work` as one transaction, off the event loop. What it raises, a broken constraint too, rolls it back.

        Unless it is `durable`, its commit does not wait for the disk: it outlasts a kill, but not a power cut.
        """
        try:
            async with asyncio.timeout(_DEADLINE_SECONDS):
                result = await self._in_thread(work, durable)
        except _OUTAGES as error:
            if self.writable:
                log.warning("database_unavailable", reason=_reason(error))
            self.reachable = self.writable = False
            message = "the hub cannot use its database; its log has the cause"
            raise HubError("database_unavailable", message, retry_after=1) from None
        self.reachable = True
        return result

    async def rows(self, query: sa.Executable) -> Sequence[sa.Row[Any]]:
        return await self.run(lambda connection: connection.execute(query).all())

    async def first(self, query: sa.Executable) -> sa.Row[Any] | None:
        return await self.run(lambda connection: connection.execute(query).first())

    async def execute(self, statement: sa.Executable, *, durable: bool = True) -> int:
        """Run one statement, and return the number of rows that it changed."""
        return await self.run(lambda connection: connection.execute(statement).rowcount, durable=durable)

    async def check_writing(self) -> None:
        """Raise unless a write works. A database on a full disk, or a standby, still answers reads."""
        await self.execute(write_check.update().values(checked_at=time.time()), durable=False)
        if not self.writable:
            log.info("database_back")
        self.writable = True

    async def require_writable(self) -> None:
        """Raise if the database is known not to write. Call it before a change to the fleet that must be stored."""
        if not self.writable:
            await self.check_writing()

    async def migrate(self) -> None:
        logging.getLogger("alembic").setLevel(logging.WARNING)
        try:
            await self._in_thread(upgrade)
        except sa.exc.DBAPIError as error:
            raise StartupError(f"cannot use the hub's database: {_reason(error)}") from None

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        self._engine.dispose()

    def _in_thread(self, work: Callable[[sa.Connection], T], durable: bool = True) -> asyncio.Future[T]:
        def transaction() -> T:
            with self._engine.connect() as connection:
                connection.info["durable"] = durable
                with connection.begin():
                    return work(connection)

        return asyncio.get_running_loop().run_in_executor(self._threads, transaction)


class RowLeases(NamedTuple):
    """Leases on rows, by which hubs that share a database share out its work.

    A row's lease is a column that holds the time at which it ends. A hub claims the row by moving that time ahead, so
    the rows of a hub that has died come free by themselves.
    """

    key: sa.Column[str]
    until: sa.Column[float]

    def claim(
        self,
        connection: sa.Connection,
        query: sa.Select[Any],
        seconds: float,
        accept: Callable[[sa.Row[Any]], bool] = lambda row: True,
        **values: Any,
    ) -> list[sa.Row[Any]]:
        """Lease the free rows of `query`, whose first column is the key, starting with the longest free."""
        # PostgreSQL skips the rows that another hub is claiming. In SQLite the transaction itself is the lock.
        free = query.where(self.until <= time.time()).order_by(self.until).with_for_update(skip_locked=True)
        rows = list(filter(accept, connection.execute(free).all()))
        if rows:
            self.extend(connection, self.key.in_([row[0] for row in rows]), seconds, **values)
        return rows

    def extend(
        self, connection: sa.Connection, which: sa.ColumnElement[bool], seconds: float, **values: Any
    ) -> None:
        """Have the leases of these rows end `seconds` from now, and set the other columns in `values`."""
        values[self.until.name] = time.time() + seconds
        connection.execute(self.key.table.update().where(which).values(values))


@asynccontextmanager
async def opened_database(settings: HubSettings) -> AsyncIterator[Database]:
    if settings.database_url is not None:
        database = Database(_postgres(settings.database_url.get_secret_value()), _POSTGRES_CONNECTIONS)
    elif settings.state_dir is not None:
        # SQLite has one writer at a time, and a queue is fairer than its retries.
        database = Database(_sqlite(settings.state_dir), 1)
    else:
        raise StartupError("the hub needs a place for its data; give --state-dir, or --database-url")
    try:
        await database.migrate()
        yield database
    finally:
        await asyncio.to_thread(database.close)


def _sqlite(directory: Path) -> sa.Engine:
    path = directory / "hub.db"
    try:
        directory.mkdir(0o700, parents=True, exist_ok=True)
        # SQLite gives its log the mode of this file.
        os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
        path.chmod(0o600)
    except OSError as error:
        raise StartupError(f"cannot use the state folder {directory}: {error.strerror}") from None

    def connect() -> sqlite3.Connection:
        connection = sqlite3.connect(path, _STATEMENT_SECONDS, isolation_level=None, check_same_thread=False)
        # Of two hubs that turn the log on together, SQLite would fail one at once.
        lock = os.open(directory, os.O_RDONLY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            connection.executescript("PRAGMA journal_mode = WAL; PRAGMA foreign_keys = ON")
        finally:
            os.close(lock)
        return connection

    engine = sa.create_engine("sqlite://", creator=connect, poolclass=sa.QueuePool, hide_parameters=True)
    sa.event.listen(engine, "begin", _begin_in_sqlite)
    return engine


def _begin_in_sqlite(connection: sa.Connection) -> None:
    durable = connection.info["durable"]
    if connection.info.get("flushes") != durable:
        connection.exec_driver_sql(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
        connection.info["flushes"] = durable
    # Python's driver would begin only at the first write, and never for a change of the schema.
    connection.exec_driver_sql("BEGIN IMMEDIATE")


def _postgres(text: str) -> sa.Engine:
    try:
        url = sa.make_url(text.strip()).set(drivername="postgresql+psycopg")
    except (sa.exc.ArgumentError, ValueError):
        raise StartupError("database_url must look like postgresql://user:password@host/database") from None
    if "@" in (url.host or ""):  # or an error would quote the rest of the password as the host
        raise StartupError("database_url has an @ in its password; write it as %40")
    defaults = {
        "application_name": "traforetto-hub",
        "client_encoding": "utf8",  # or a database that was made in the C locale would give bytes
        "connect_timeout": "5",
        "tcp_user_timeout": str(1000 * _STATEMENT_SECONDS),
        "options": f"-c statement_timeout={_STATEMENT_SECONDS}s",
    }
    engine = sa.create_engine(
        url.set(query={**defaults, **url.query}),
        pool_size=_POSTGRES_CONNECTIONS,
        pool_pre_ping=True,
        hide_parameters=True,
    )
    sa.event.listen(engine, "begin", _begin_in_postgres)
    sa.event.listen(engine, "handle_error", _leave_standby)
    return engine


def _begin_in_postgres(connection: sa.Connection) -> None:
    if not connection.info["durable"]:
        connection.exec_driver_sql("SET LOCAL synchronous_commit = off")


def _leave_standby(context: sa.engine.ExceptionContext) -> None:
    """Drop the pool's connections if they lead to a node that only reads, as they may after a failover."""
    if getattr(context.original_exception, "sqlstate", None) == _READ_ONLY:
        context.is_disconnect = True


def _reason(error: Exception) -> str:
    return str(getattr(error, "orig", "")).partition("\n")[0] or "it did not answer in time"
