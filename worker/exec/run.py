"""Runs one exec: starts its command, or finds it again after a worker's restart, and follows it to its end."""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack, closing, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError
from traforetto.common.api.models import ExecRequest
from traforetto.worker.agent.signal_tree import mark_of, marking_script
from traforetto.worker.exec import scripts
from traforetto.worker.exec.commands.command import Command
from traforetto.worker.exec.commands.input_journal import InputJournal
from traforetto.worker.exec.commands.supervisor import CommandSupervisor, LaunchSpec
from traforetto.worker.exec.exec_input import ExecInput
from traforetto.worker.exec.execution import Execution
from traforetto.worker.exec.oom_kills import OomKills
from traforetto.worker.exec.record import InputRecord
from traforetto.worker.exec.spool import OutputDisk
from traforetto.worker.exec.timeout import ExecTimer, ExecTimers, deadline_in

_START_MARGIN_SECONDS = 2
_SMALL_COMMAND_BYTES = 16 * limits.KIB


class ConditionFailedError(ApiError):
    pass


def size_of(command: str | list[str], env: Mapping[str, str]) -> int:
    words = [command] if isinstance(command, str) else command
    return sum(map(len, words)) + sum(map(len, env)) + sum(map(len, env.values()))


class ExecStart(NamedTuple):
    request: ExecRequest
    env: Mapping[str, str]  # the sandbox's and the request's together
    stdin: IO[bytes] | None
    condition: str | None


@dataclass(eq=False, repr=False)
class ExecRunner:
    execution: Execution
    _supervisor: CommandSupervisor
    _directory: Path
    _disk: OutputDisk
    _oom_kills: OomKills
    _save: Callable[[], None]

    def __post_init__(self) -> None:
        self._record = self.execution.record

    async def start(self, start: ExecStart, store: Callable[[], None]) -> None:
        request, env, stdin, condition = start
        record, ssh, timeout = self._record, self._supervisor.ssh, request.timeout_seconds
        journal = None
        if stdin is not None or request.interactive or request.tty:
            record.input = InputRecord()
            journal = InputJournal(self._directory, record.exec.exec_id, self._disk.grew)
            self.execution.input = ExecInput(journal, record.input, record.tty, self._disk, self._save)
            with closing(stdin) if stdin else nullcontext():
                await self.execution.input.begin(stdin, more=request.interactive)
        command = self.execution.command = Command(self._supervisor, journal)

        def store_with_handle() -> None:
            record.place, record.deadline = command.handle, deadline_in(timeout)
            store()
            # Read while the guest is starting the command, when the worker has nothing else to do for it.
            asyncio.get_running_loop().call_later(0.001, note_oom_kills)

        def note_oom_kills() -> None:
            record.oom_kills_before = self._oom_kills.count()

        async with AsyncExitStack() as stack:
            if (size := size_of(request.command, env)) > _SMALL_COMMAND_BYTES:
                await stack.enter_async_context(ssh.budget.commands.hold(size))
                await ssh.budget.pacer.next_step()
            with ssh.budget.pacer.long_step() if size > _SMALL_COMMAND_BYTES else nullcontext():
                script = scripts.command_script(request.command, env, request.workdir)
            script = f"{marking_script(mark_of(record.exec.exec_id))}\n{script}"
            script = f"{condition} || refuse condition\n{script}" if condition else script
            terminal = (request.rows, request.cols) if request.tty else None
            simple = size <= _SMALL_COMMAND_BYTES and not condition and request.user is None
            plain = scripts.plain_command(request.command, env, request.workdir) if simple else None
            launch = LaunchSpec(script, request.user, terminal, journal is not None, timeout, plain)
            seconds = min(scripts.START_SECONDS, (timeout or scripts.START_SECONDS) + _START_MARGIN_SECONDS)
            async with ssh.responding_within(seconds):
                status = await command.start(record.exec.exec_id, launch, store_with_handle)
        if condition and status.word == "condition":
            raise ConditionFailedError("command_not_started", "what was to run it has just ended; try again")
        if command.pid is None:
            raise scripts.start_error(status.word, request.command, request.workdir)
        record.pid = record.exec.pid = command.pid
        record.deadline = deadline_in(timeout)
        self._save()

    def recover(self) -> None:
        record, spool = self._record, self.execution.spool
        journal = None
        if record.input is not None:
            journal = InputJournal(self._directory, record.exec.exec_id, self._disk.grew)
            self.execution.input = ExecInput(journal, record.input, record.tty, self._disk, self._save)
            journal.load()
        if record.place is not None:
            try:
                spool.resume_counts(record.tally)
            except (ApiError, OSError):  # a power cut took some of its output, so the guest is gone too
                record.place = None
            else:
                self.execution.command = Command(self._supervisor, journal, record.place, spool.counts[1:])

    async def confirm_start(self) -> None:
        """Check that a recovered command had started, and raise if it had not."""
        command = self.execution.command
        assert command is not None
        if command.pid is None:
            status = await command.find_start()
            if command.pid is None:
                raise ApiError("command_not_started", f"the guest refused the command: {status.word}")
            self._record.pid = self._record.exec.pid = command.pid
            self._save()

    async def follow(self, seconds: float | None, timeouts: ExecTimers, spooled: Callable[[], None]) -> None:
        """Store its output until it ends or is lost. If this is cancelled, the command runs on in the guest."""
        execution, tasks = self.execution, self._supervisor.tasks
        execution.spool.on_rotate = self._save_counts
        timeout = None
        if seconds is not None:
            timeouts.add(timeout := ExecTimer(self._record, seconds, self._save, self._time_out))
        ending = None
        if execution.input is not None and self._record.tty and not self._record.interactive:
            ending = tasks.spawn(execution.input.keep_ending())
        try:
            await execution.pump(self._disk, spooled)
        except OSError as error:
            execution.fail(f"the worker could not store the output: {error.strerror}")
            await asyncio.wait([tasks.spawn(execution.signal("KILL"))])
        finally:
            if ending is not None:
                ending.cancel()
            if timeout is not None:
                timeouts.remove(timeout)

    def _save_counts(self) -> None:
        if self._record.tally != (counts := self.execution.spool.counts):
            self._record.tally = counts
            self._save()

    def _time_out(self) -> None:
        self.execution.info.timed_out = True
        self._save()
        self._supervisor.tasks.spawn(self.execution.kill())
