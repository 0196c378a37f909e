"""One leased guest: its record, its lease, and who is using it."""

import asyncio
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import structlog

from traforetto.common.api import models
from traforetto.common.api.errors import ApiError
from traforetto.common.api.ids import new_id
from traforetto.common.fairness.budgets import Budgets, Slots
from traforetto.common.tasks import Tasks
from traforetto.worker.exec.execution import Execution
from traforetto.worker.exec.main_process import MainProcess
from traforetto.worker.exec.registry import ExecLaunch, ExecRegistry, ExecServices
from traforetto.worker.metrics import WorkerMetrics
from traforetto.worker.pool.guest import Guest
from traforetto.worker.pool.supply import GuestSupply
from traforetto.worker.preview_site import PreviewSite
from traforetto.worker.sandboxes.outbox import Outbox
from traforetto.worker.settings import WorkerSettings
from traforetto.worker.storage.database import WorkerStore
from traforetto.worker.storage.sandbox_records import SandboxRecord

log = structlog.get_logger()
MAX_SESSIONS = 256


def steady_now() -> float:
    """Seconds on a clock that setting the time does not move. Unlike time.monotonic, it runs during sleep."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def sandbox_not_found() -> ApiError:
    return ApiError("sandbox_not_found", "no such sandbox: it was deleted, or its lease ended")


@dataclass(frozen=True)
class SandboxServices:
    """The worker's settings and shared objects, which every sandbox is given."""

    worker_id: str
    worker_url: str
    settings: WorkerSettings
    preview_site: PreviewSite | None
    store: WorkerStore
    supply: GuestSupply
    events: Outbox
    budgets: Budgets
    tasks: Tasks
    metrics: WorkerMetrics
    execs: ExecServices

    @property
    def output_folder(self) -> Path:
        return self.settings.state_dir / "output"


@dataclass(eq=False, repr=False)
class Sandbox:
    services: SandboxServices
    record: SandboxRecord
    guest: Guest
    _requested_at: float | None = None

    def __post_init__(self) -> None:
        self.id = self.record.sandbox_id
        self.budget = self.services.budgets.of(self.record.client_id)
        self.guest.lease_to(self.budget, self.record.network)
        self.folder = self.services.output_folder / self.id
        self.execs = ExecRegistry(
            self.services.execs,
            self.id,
            self.guest.spec,
            self.guest.supervisor,
            self.folder,
            self.guest.disk,
            partial(self.guest.driver.oom_kills, self.guest.spec),
            self.touch,
        )
        self.streams = Slots(
            self.budget,
            self.services.settings.max_concurrent_streams,
            "too_many_streams",
            "open requests and sockets",
            "close some",
        )
        self._lease_end = steady_now() + (self.record.expires_at - datetime.now(UTC)).total_seconds()
        self.gone = False
        self.interpreters_lock = asyncio.Lock()  # for opening and closing shells and contexts
        self._users = 0
        self._used_at = steady_now()

    @cached_property
    def main(self) -> MainProcess:
        return MainProcess(
            self.folder,
            self.guest.supervisor,
            self.touch,
            lambda code: self.note(exit_code=code),
            self.guest.disk,
        )

    @property
    def env(self) -> dict[str, str]:
        network_env = self.guest.env_for(self.record.network)
        preview_env = self.services.preview_site.guest_env if self.services.preview_site else {}
        own_env = {"TRAFORETTO_SANDBOX_ID": self.id, **self.record.env}
        return {**self._image_env, **network_env, **preview_env, **own_env}

    @cached_property
    def _image_env(self) -> dict[str, str]:
        """A saved image's variables, which the built-in server has already. A script can set only shell names."""
        saved = None if self.guest.capabilities.builtin_server else self.guest.spec.saved
        env = saved.config.env if saved else {}
        return {name: value for name, value in env.items() if name.isascii() and name.isidentifier()}

    def make_folder(self) -> None:
        """Make the output folder early, so that the first exec does not wait for it."""
        if not self.gone:
            with suppress(OSError):
                self.folder.mkdir()

    def describe(self) -> models.Sandbox:
        return describe(self.record, self.services.worker_url)

    def commit(self, **changes: Any) -> None:
        """Change the record on disk and then in memory: a change that cannot be stored does not happen."""
        if self.gone:
            raise sandbox_not_found()
        changed = self.record.model_copy(update=changes)
        if changed.state != "provisioning":
            self.services.store.save_sandbox(changed)
        self.record = changed

    def note(self, event: str | None = None, /, **changes: Any) -> None:
        """Record what has already happened, in memory even if the disk refuses. Its `event` is stored with it."""
        if self.gone:
            return
        self.record, store = self.record.model_copy(update=changes), self.services.store
        try:
            with store.transaction():
                if event is not None:
                    self.announce(event)
                self._store_record()
        except sqlite3.Error:
            store.write_eventually(self.id, self._store_record)

    def fail(self, reason: str) -> None:
        self.note("sandbox.failed", state="error", error=reason, kept=None)
        self.services.metrics.count_sandbox("failed", self.guest.spec.key)
        self.execs.fail_running(reason)
        self.main.notify()

    def _store_record(self) -> None:
        if not self.gone and self.record.state != "provisioning":
            self.services.store.save_sandbox(self.record)

    def announce(self, kind: str, **details: object) -> None:
        sandbox = self.describe().model_dump(mode="json")
        self.services.events.publish(kind, {**sandbox, "client_id": self.record.client_id, **details})
        log.info(kind.replace(".", "_"), sandbox_id=self.id, **details)

    @property
    def lease_has_ended(self) -> bool:
        return self._lease_end <= steady_now()

    @property
    def deadline(self) -> float:
        """When it is deleted, on the steady clock."""
        return self._lease_end + (self.record.keep_seconds if self.record.on_expiry == "hibernate" else 0)

    def renew(self, ttl_seconds: int, **changes: Any) -> None:
        expires_at = datetime.now(UTC) + timedelta(seconds=ttl_seconds)
        self.commit(expires_at=expires_at, ttl_seconds=ttl_seconds, **changes)
        self._lease_end = steady_now() + ttl_seconds

    def renew_if_kept(self) -> None:
        """Give a new lease to a sandbox that was kept past the end of its last one."""
        if self.record.on_expiry == "hibernate" and self.lease_has_ended:
            self.note(expires_at=datetime.now(UTC) + timedelta(seconds=self.record.ttl_seconds))
            self._lease_end = steady_now() + self.record.ttl_seconds

    async def start_exec(self, launch: ExecLaunch) -> Execution:
        if launch.request is not None:
            launch.request.user = launch.request.user or self.record.user
            if launch.condition is None:  # else it only calls on an interpreter, with a directory of its own
                launch.request.workdir = launch.request.workdir or self.record.default_workdir
        execution = await self.execs.start(launch, self.env)
        if self._requested_at is not None:
            seconds, self._requested_at = time.monotonic() - self._requested_at, None
            self.services.metrics.first_exec(self.guest.spec, self.record.start_type, seconds)
        return execution

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep the sandbox from going idle while the block runs."""
        self._users += 1
        self.touch()
        try:
            yield
        finally:
            self._users -= 1
            self.touch()

    def touch(self) -> None:
        self._used_at = steady_now()
        if self.record.state == "idle":
            self.record.state = "running"

    def unused_seconds(self) -> float:
        if self._users or self.execs.running or self.sessions():
            self.touch()
        return steady_now() - self._used_at

    def sessions(self) -> list[models.Session]:
        return [session for session in self.record.sessions if session.expires_at > datetime.now(UTC)]

    def session(self, session_id: str) -> models.Session:
        for session in self.sessions():
            if session.session_id == session_id:
                return session
        raise ApiError("session_not_found", "no such session: it was closed, or it timed out")

    def open_session(self, timeout_seconds: float) -> models.Session:
        if len(sessions := self.sessions()) >= MAX_SESSIONS:
            raise ApiError("too_many_sessions", f"this sandbox has {MAX_SESSIONS} sessions; close one")
        now = datetime.now(UTC)
        expires_at = now + timedelta(seconds=timeout_seconds)
        session = models.Session(session_id=new_id("ses"), created_at=now, expires_at=expires_at)
        self.commit(sessions=[*sessions, session])
        return session

    def close_session(self, session_id: str) -> None:
        closing = self.session(session_id)
        self.commit(sessions=[session for session in self.sessions() if session is not closing])


def describe(record: SandboxRecord, worker_url: str) -> models.Sandbox:
    guest = record.guest
    return models.Sandbox(
        sandbox_id=record.sandbox_id,
        expires_at=record.expires_at,
        on_expiry=record.on_expiry,
        kept_until=record.kept_until,
        cpu=guest.cpu,
        memory_mib=guest.memory_mib,
        virtualization=guest.virtualization,
        image=record.image_asked or guest.image,
        state=record.state,
        start_type=record.start_type,
        created_at=record.created_at,
        tags=record.tags,
        url=f"{worker_url}/sandboxes/{record.sandbox_id}",
        name=record.name,
        network=record.network,
        idle_timeout_seconds=record.idle_timeout_seconds,
        kept=record.kept,
        exit_code=record.exit_code,
        error=record.error,
        prepare=record.prepare,
        volumes={path: models.Mounted(**mount.model_dump()) for path, mount in record.volumes.items()},
    )
