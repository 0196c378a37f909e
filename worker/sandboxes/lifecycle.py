"""Moves one sandbox between its states: hibernate, wake, stop, start and restart. Also copies its disk."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import ExitStack, asynccontextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any, TypeVar

import structlog

from traforetto.common.api.errors import ApiError, no_capacity
from traforetto.common.api.models import PrepareStatus
from traforetto.common.protocol.capacity import Usage
from traforetto.worker.drivers.base import GuestSpec, Hibernation
from traforetto.worker.exec import scripts
from traforetto.worker.exec.commands.agent_supervisor import is_current_server
from traforetto.worker.exec.commands.supervisor import CommandHandle
from traforetto.worker.exec.main_process import NOT_FOUND, NOT_STARTED
from traforetto.worker.exec.prepare import prepare
from traforetto.worker.pool.guest import check_policy
from traforetto.worker.sandboxes.sandbox import Sandbox, sandbox_not_found
from traforetto.worker.sandboxes.states import ACTIONS, AWAKE, RECOVERY, Action, check_move, wrong_state
from traforetto.worker.sandboxes.watchers import watch_activity, watch_health

log = structlog.get_logger()
T = TypeVar("T")

_FLUSH_SECONDS = 60
_HIBERNATED = "the sandbox was hibernated"
_EXPIRY_RETRY_SECONDS = 10  # after a move at the end of a lease was refused
_MAIN_EXIT_CODES = {
    "invalid_workdir": NOT_STARTED,
    "command_not_started": NOT_STARTED,
    "invalid_user": NOT_STARTED,
    "command_not_found": NOT_FOUND,
}


class Lifecycle:
    """Runs a sandbox's moves, one at a time. Each is stored before the driver acts, so a new worker can finish it."""

    def __init__(self, sandbox: Sandbox) -> None:
        self.sandbox = sandbox
        self._services = sandbox.services
        self._guest = sandbox.guest
        self._capacity = sandbox.services.supply.capacity
        self._guests = sandbox.services.supply.guests
        self._move: tuple[str, asyncio.Task[Any]] | None = None
        self._next_expiry_attempt = 0.0
        self._watchers: list[asyncio.Task[None]] = []

    @asynccontextmanager
    async def use(self) -> AsyncIterator[Sandbox]:
        """The sandbox, awake, and kept so for as long as the block runs."""
        sandbox = self.sandbox
        with sandbox.in_use():
            if self._moving in ("prepare", "adopt"):
                await self._settled()
            if sandbox.record.state not in (*AWAKE, "stopping"):
                await self._settled(unless="wake")
                if sandbox.record.state == "hibernating":
                    await self.perform("wake")
            if sandbox.record.state not in AWAKE:
                raise wrong_state(sandbox.record.state, "this", [*AWAKE, "hibernating"], sandbox.record.error)
            yield sandbox

    async def perform(self, action: Action) -> None:
        """Make a move, after any other. Callers who ask for the one that is under way share it."""
        if self._moving != action and self.sandbox.record.state != "stopping":
            await self._settled(unless=action)
        if self._move is None or self._moving != action:
            check_move(self.sandbox.record.state, action)
            await result_of(self._begin(action, getattr(self, f"_{action}")()))
        else:
            await result_of(self._move[1])

    def begin_preparing(self, command: str | list[str]) -> None:
        """Start the create's `prepare` command as a move, so that every use and every other move waits for it."""

        async def run() -> None:
            self.sandbox.note(prepare=await prepare(self._guest.ssh, command, self.sandbox.env))

        if self._is_preparing:
            self._begin("prepare", self.sandbox.budget.pacer.metered(run))

    async def copy_disk_to(self, child: GuestSpec) -> None:
        await self._read_disk("fork", lambda: self._guest.driver.fork(self._guest.spec, child))

    async def save_layer(self, layer_id: str, rests_on: int) -> None:
        await self._read_disk(
            "a snapshot", lambda: self._guest.driver.save(self._guest.spec, layer_id, rests_on)
        )

    async def mount_volumes(self) -> None:
        """Mount the sandbox's volumes. This follows each boot, before any command."""
        record = self.sandbox.record
        for path, mount in record.volumes.items():
            async with self._guests.driver_step("mount a volume"):
                volume = await self._services.supply.volumes.get(record.client_id, mount.name)
                await self._guests.disk_watch.mount(self._guest, volume, path, mount.read_only)

    def check_lease(self) -> None:
        """Put a sandbox to sleep that outlasts its lease. One that has failed cannot hibernate, and is stopped."""
        sandbox = self.sandbox
        if not sandbox.lease_has_ended or sandbox.record.on_expiry != "hibernate" or self._moving:
            return
        if sandbox.record.state in (*AWAKE, "error") and time.monotonic() >= self._next_expiry_attempt:
            action = "stop" if sandbox.record.state == "error" else "hibernate"
            self._next_expiry_attempt = time.monotonic() + _EXPIRY_RETRY_SECONDS
            self._begin(action, getattr(self, f"_{action}")())

    def check_idleness(self) -> None:
        sandbox = self.sandbox
        if sandbox.record.state not in AWAKE or self._moving:
            sandbox.execs.history.unload_if_unused()
            return
        sandbox.execs.sample_oom_kills()
        unused, timeout = sandbox.unused_seconds(), sandbox.record.idle_timeout_seconds or float("inf")
        if unused >= timeout:
            self._begin("hibernate", self._hibernate(only_if_unused=True))
        elif unused >= min(self._services.settings.idle_after_seconds, timeout / 2):
            sandbox.record.state = "idle"

    def recover(self, live: bool) -> None:
        """Take over from an earlier run of the worker."""
        recovery = RECOVERY[self.sandbox.record.state, live]
        if self._is_preparing:
            error = "the worker stopped before it ended"
            self.sandbox.note(prepare=PrepareStatus(state="failed", error=error))
        frozen_or_running = live or recovery in ("fail", "keep")
        self._hold(self._guest.usage if frozen_or_running else Usage())
        if live:
            self._guests.disk_watch.watch(self._guest)
        elif recovery in ("fail", "keep"):
            self._services.tasks.spawn(self._guests.disk_watch.come_to_rest(self._guest), detached=True)
        self.sandbox.execs.recover(recovery == "adopt", recovery == "hibernate")
        if recovery == "adopt":
            self.watch(fresh=False)
            self._begin("adopt", self._reboot_if_outdated())
        elif recovery == "fail":
            self.sandbox.fail("its guest ended while the worker was down; restart it to boot from its disk")
        elif recovery == "hibernate":
            self._begin("hibernate", self._suspend())
        elif recovery == "stop":
            self._begin("stop", self._halt())

    async def start_main(self) -> CommandHandle | None:
        sandbox, record = self.sandbox, self.sandbox.record
        if record.command is None:
            return None
        return await sandbox.main.launch(
            record.command, sandbox.env, record.workdir or record.default_workdir, record.user
        )

    def watch(self, *, fresh: bool) -> None:
        """Start the tasks that follow an awake guest. A `fresh` one has just booted, and has no old commands."""
        keep_running, record = self._services.tasks.keep_running, self.sandbox.record
        if record.main is not None and record.exit_code is None:
            self._watchers.append(
                keep_running("main_process", partial(self.sandbox.main.follow, record.main))
            )
            if record.idle_timeout_seconds is not None:
                watch = partial(watch_activity, self.sandbox, record.idle_timeout_seconds)
                self._watchers.append(keep_running("main_activity", watch))
        self._watchers.append(keep_running("guest_health", partial(watch_health, self.sandbox, fresh)))

    async def shut_down(self) -> None:
        """Leave no process of the guest, and keep its files, even if the disk is too full to record it.

        A hibernating sandbox stays so. It keeps its processes only where they are saved to disk.
        """
        if self._move is not None and self._moving not in ACTIONS:
            self._move[1].cancel()  # a prepare or a copy, whose caller can no longer be answered
        await self._settled()
        sandbox, spec = self.sandbox, self._guest.spec
        if sandbox.record.state == "stopped":
            return
        if sandbox.record.state != "hibernating":
            sandbox.note(state="stopping")
            await result_of(self._begin("stop", self._finish_stop()))
        elif (await self._guests.list_of(spec.virtualization)).get(spec.guest_id):
            sandbox.note(kept=["disk"])
            await result_of(self._begin("hibernate", self._suspend()))

    def abandon(self) -> asyncio.Task[None] | None:
        """Stop everything for a delete. Returns the move that was cut short, if any."""
        self._disconnect("the sandbox was deleted")
        if self._move is None:
            return None
        self._move[1].cancel()
        return self._move[1]

    @property
    def _is_preparing(self) -> bool:
        return self.sandbox.record.prepare is not None and self.sandbox.record.prepare.state == "running"

    @property
    def _moving(self) -> str | None:
        return self._move[0] if self._move and not self._move[1].done() else None

    def _begin(self, name: str, work: Coroutine[Any, Any, object]) -> asyncio.Task[Any]:
        self._move = (name, self._services.tasks.spawn(work))
        return self._move[1]

    async def _settled(self, unless: str | None = None) -> None:
        while self._move is not None and self._moving not in (None, unless):
            await asyncio.wait([self._move[1]])
        if self.sandbox.gone:
            raise sandbox_not_found()

    async def _hibernate(self, *, only_if_unused: bool = False) -> None:
        sandbox = self.sandbox
        await self._refuse_if_paused_for_disk("hibernate")
        if only_if_unused and sandbox.unused_seconds() < (sandbox.record.idle_timeout_seconds or 0):
            return
        sandbox.commit(state="hibernating", kept=None)
        await sandbox.execs.kill_unresumable(_HIBERNATED)
        if not self._guest.capabilities.can_hibernate:
            await self._flush_disk()
        self._disconnect(_HIBERNATED, hibernating=True)
        await self._suspend()

    async def _suspend(self) -> None:
        driver, spec = self._guest.driver, self._guest.spec
        async with self._or_fail("hibernate the guest"):
            # What runs where only a disk was kept is a boot that was cut short, and lacks its volumes.
            if driver.capabilities.can_hibernate and self.sandbox.record.kept != ["disk"]:
                kept = await driver.hibernate(spec)
            else:
                await driver.stop(spec)
                kept = Hibernation(keeps_processes=False, holds_memory=False)
        if not kept.keeps_processes:
            self.sandbox.execs.fail_running(_HIBERNATED)
        self._hold(self._guest.usage_at_rest(kept))
        event = "sandbox.hibernated" if self.sandbox.record.kept is None else None  # a new worker asks again
        self.sandbox.note(event, kept=["disk", "processes"] if kept.keeps_processes else ["disk"])
        await self._guests.disk_watch.come_to_rest(self._guest)

    async def _wake(self) -> None:
        if "processes" in (self.sandbox.record.kept or ()):
            await self._take_capacity()
            async with self._or_fail("wake the guest"):
                await self._guest.driver.wake(self._guest.spec)
                await self._guest.ssh.primary()
            if not await self._reboot_if_outdated("sandbox.woken"):
                self._resume("sandbox.woken")
        else:
            await self._start("sandbox.woken")

    async def _reboot_if_outdated(self, event: str | None = None) -> bool:
        """Boot a guest again from its disk if a release before 9416dda started it, in a way that cannot be followed.

        Such a guest has an older built-in SSH server, or a main process with no handle. Only a guest that runs
        can be asked, so a hibernating one is checked when it wakes.
        """
        record = self.sandbox.record
        outdated = record.command is not None and record.exit_code is None and record.main is None
        if not outdated and self._guest.capabilities.builtin_server:
            with suppress(ApiError):  # the health check reports a guest that does not respond
                outdated = not is_current_server(await self._guest.ssh.primary())
        if outdated:
            reason = "an old release started this guest; its files stay, and its processes end"
            log.warning("outdated_guest_restarted", sandbox_id=self.sandbox.id, reason=reason)
            await self._finish_stop(keep_capacity=True)
            await self._boot(event, exit_code=self.sandbox.record.exit_code)
        return outdated

    async def _stop(self, keep_capacity: bool = False) -> None:
        await self._refuse_if_paused_for_disk("stop")
        self.sandbox.commit(state="stopping")
        await self._finish_stop(keep_capacity)

    async def _finish_stop(self, keep_capacity: bool = False) -> None:
        await self._flush_disk()
        self._disconnect("the sandbox was stopped")
        await self._halt(keep_capacity)

    async def _halt(self, keep_capacity: bool = False) -> None:
        async with self._or_fail("stop the guest"):
            await self._guest.driver.stop(self._guest.spec)
        if not keep_capacity:
            self._hold(Usage())
            self.sandbox.note(state="stopped", kept=["disk"], error=None)
            self.sandbox.main.close()
            await self._guests.disk_watch.come_to_rest(self._guest)

    async def _start(self, event: str | None = None) -> None:
        self._guests.disk_watch.check_host()
        await self._take_capacity()
        await self._boot(event)

    async def _restart(self) -> None:
        self._guests.disk_watch.check_host()
        await self._take_capacity()
        await self._stop(keep_capacity=True)
        await self._boot()

    async def _boot(self, event: str | None = None, exit_code: int | None = None) -> None:
        """Boot the guest and start its main process. Pass the `exit_code` of one that must not run again."""
        self.sandbox.execs.forget_orphans()
        async with self._or_fail("start the guest", booting=True):
            if (network := self.sandbox.record.network) != "unrestricted":  # the settings may have changed
                check_policy(network, self._guest.spec.virtualization, self._guest.capabilities)
            await self._guest.driver.start(self._guest.spec)
            await self.mount_volumes()
            async with self._guest.network_lock:
                await self._guest.set_network(self.sandbox.record.network)
            await self._guest.ssh.primary()
            handle = None
            try:
                handle = await self.start_main() if exit_code is None else None
            except ApiError as error:
                if error.code not in _MAIN_EXIT_CODES:
                    raise
                # The guest is sound, and its files are what the client needs to mend this.
                self.sandbox.main.note(error.message)
                exit_code = _MAIN_EXIT_CODES[error.code]
        self._resume(event, started_at=datetime.now(UTC), main=handle, exit_code=exit_code)

    async def _read_disk(self, name: str, copy: Callable[[], Awaitable[None]]) -> None:
        async def move() -> None:
            if (state := self.sandbox.record.state) not in (*AWAKE, "hibernating", "stopped"):
                raise wrong_state(state, name, [*AWAKE, "hibernating", "stopped"])
            if (flushed := await self._flush_disk()) is None:
                await self._resume_if_space("copy")
            elif flushed.code != 0:
                message = (
                    f"{name} would lack the guest's latest writes, as its sync failed: {flushed.error_text}"
                )
                raise ApiError("driver_failed", message)
            capabilities = self._guest.capabilities
            with ExitStack() as held_still:
                if capabilities.pauses_to_copy or not capabilities.own_kernel:
                    # The keepalive checks and the execs' timeouts pause with the guest.
                    self.sandbox.execs.timeouts.pause("copy")
                    held_still.callback(self.sandbox.execs.timeouts.resume, "copy")
                    held_still.enter_context(self._guest.ssh.paused())
                async with self._guests.driver_step("copy the guest's disk"):
                    await copy()

        await self._settled()
        await result_of(self._begin(name, move()))

    def _resume(self, event: str | None, **changes: Any) -> None:
        self.sandbox.renew_if_kept()
        self._next_expiry_attempt = 0
        self.sandbox.note(event, state="running", kept=None, error=None, **changes)
        self.sandbox.touch()
        self.sandbox.execs.wake()
        self._guests.disk_watch.watch(self._guest)
        self.watch(fresh="started_at" in changes)

    def _disconnect(self, reason: str, hibernating: bool = False) -> None:
        for watcher in self._watchers:
            watcher.cancel()
        self._watchers.clear()
        if hibernating:
            self.sandbox.execs.hibernate(reason)
        else:
            self.sandbox.execs.fail_running(reason)
        if self.sandbox.record.command is not None:
            self.sandbox.main.leave()
        self._guest.ssh.close()

    async def _flush_disk(self) -> scripts.ScriptResult | None:
        """Run `sync` in a VM, which holds recent writes in its own memory. None if it did not run to its end."""
        ssh = self._guest.ssh
        if not self._guest.capabilities.own_kernel:
            return None
        if self._watchers and self.sandbox.record.error is None and not ssh.connected:
            # It is awake, but this worker has only just adopted it, or is connecting again.
            with suppress(ApiError, TimeoutError):
                await asyncio.wait_for(ssh.primary(), _FLUSH_SECONDS)
        if ssh.connected:
            with suppress(ApiError):
                return await scripts.run_script(ssh, "sync", _FLUSH_SECONDS)
        return None

    async def _refuse_if_paused_for_disk(self, doing: str) -> None:
        """Raise before a move changes anything, if a full disk has paused the VM with data still unwritten."""
        if self._guest.capabilities.pauses_when_full and await self._flush_disk() is None:
            await self._resume_if_space(doing)

    async def _resume_if_space(self, doing: str) -> None:
        """Resume a VM that a full disk paused, or raise `disk_full`. With any other fault it can still be moved."""
        if self._guest.capabilities.pauses_when_full:
            try:
                async with self._guests.driver_step(f"{doing} the guest"):
                    await self._guest.driver.resume_if_space(self._guest.spec)
            except ApiError as error:
                if error.code == "disk_full":
                    raise

    async def _take_capacity(self) -> None:
        if not self._capacity.lease(self.sandbox.id, self._guest.usage):
            cause = self._capacity.why_full(self.sandbox.id, self._guest.usage)
            raise no_capacity(
                f"this sandbox's worker has no room for it now: {cause}. Nothing is lost, so try again"
            )
        try:
            await self._services.supply.pool.take_capacity(self._guest)
        except ApiError:
            self._hold(self._capacity.held_by(self._guest.spec.guest_id))
            raise

    def _hold(self, usage: Usage) -> None:
        record = self.sandbox.record
        self._capacity.settle(record.sandbox_id, record.guest.guest_id, usage)
        if not usage.live:
            self._capacity.note_resting(record.sandbox_id, record.client_id, len(record.model_dump_json()))

    @asynccontextmanager
    async def _or_fail(self, doing: str, *, booting: bool = False) -> AsyncIterator[None]:
        """A failure puts the sandbox in `error`, except that one at rest stays so if its boot lacked only disk."""
        try:
            async with self._guests.driver_step(doing):
                yield
        except ApiError as error:
            at_rest = self.sandbox.record.state in ("stopped", "hibernating")
            if booting and at_rest and error.code == "disk_full":
                await self._undo_boot()
            else:
                self.sandbox.fail(error.message)
            raise

    async def _undo_boot(self) -> None:
        self._guest.ssh.close()
        self._guests.disk_watch.forget(self._guest)
        async with self._or_fail("stop the guest"):
            await self._guest.driver.stop(self._guest.spec)
        self._hold(Usage())


async def result_of(task: asyncio.Task[T]) -> T:
    """Wait for a create or a move. It goes on if its waiter is cancelled, but a delete can cut it short."""
    if not task.done():
        await asyncio.wait([task])
    if task.cancelled():
        raise sandbox_not_found()
    return task.result()
