"""Running one of the host's programs from a service: with bounded output, and never past a deadline or a cancel."""

import asyncio
import os
import signal
import subprocess
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import closing, suppress
from pathlib import Path

from traforetto.common.api.limits import KIB, MIB
from traforetto.common.settings import ENV_PREFIX

_STDERR_BYTES = 64 * KIB
_PIPE_BYTES = MIB  # no pipe holds more, so one read empties it
_REAP_SECONDS = 5


class OutputTooLargeError(Exception):
    """The program printed more than `max_bytes`."""


def environment_without_secrets() -> dict[str, str]:
    """The service's environment without its settings, among which are its keys."""
    return {name: value for name, value in os.environ.items() if not name.startswith(ENV_PREFIX)}


async def run_subprocess(
    argv: Sequence[str | Path],
    *,
    env: Mapping[str, str] | None = None,
    cwd: str | Path | None = None,
    stdin: int = subprocess.DEVNULL,
    timeout: float | None = None,
    max_bytes: int = 64 * MIB,
    truncate: bool = False,
    interrupt_seconds: float = 0,
    on_start: Callable[[int], None] | None = None,
) -> subprocess.CompletedProcess[bytes]:
    """Run a program until it exits, and return its exit code, its stdout and the end of its stderr.

    Raises OSError if it cannot start, TimeoutError after `timeout`, and OutputTooLargeError once stdout is over
    `max_bytes` (with `truncate`, the end is kept instead). Then, and at a cancel, its whole process group is killed,
    after a SIGINT if `interrupt_seconds` gives it time to clean up. `on_start` is given its process id.
    """
    with closing(_Pipe(max_bytes)) as stdout, closing(_Pipe(_STDERR_BYTES)) as stderr:
        # Unlike asyncio's own, this start cannot be cancelled halfway, and the wait does not depend on the pipes.
        with stdout.writer, stderr.writer:
            process = subprocess.Popen(
                argv,
                env=environment_without_secrets() if env is None else env,
                cwd=cwd,
                stdin=stdin,
                stdout=stdout.writer,
                stderr=stderr.writer,
                start_new_session=True,  # no terminal to prompt at, and out of reach of a Ctrl-C for the service
            )
        exited = _exit_of(process)
        try:
            if on_start is not None:
                on_start(process.pid)
            endings = [exited] if truncate else [exited, stdout.overflowed]
            done, _ = await asyncio.wait(endings, timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
            if not done:
                raise TimeoutError
            # A child that it left behind may hold the pipes open, so take what they have and wait for no more.
            stdout.read()
            stderr.read()
            if stdout.overflowed.done() and not truncate:
                raise OutputTooLargeError
        except BaseException:
            await _end_group(process.pid, [exited, stdout.ended, stderr.ended], interrupt_seconds)
            raise
        return subprocess.CompletedProcess(argv, process.wait(), bytes(stdout.data), bytes(stderr.data))


def kill_group(leader: int, number: signal.Signals = signal.SIGKILL) -> None:
    # macOS refuses, rather than ignores, a group that holds only zombies.
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, number)


class _Pipe:
    """A pipe that the event loop reads, keeping the last `max_bytes`."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._loop = asyncio.get_running_loop()
        self.data = bytearray()
        self.overflowed: asyncio.Future[None] = self._loop.create_future()
        self.ended: asyncio.Future[None] = self._loop.create_future()
        self._reader, writer = os.pipe()
        self.writer = os.fdopen(writer, "wb", buffering=0)
        os.set_blocking(self._reader, False)
        self._loop.add_reader(self._reader, self.read)

    def read(self) -> None:
        try:
            chunk = os.read(self._reader, _PIPE_BYTES)
        except BlockingIOError:
            return
        if not chunk and not self.ended.done():
            self._loop.remove_reader(self._reader)
            self.ended.set_result(None)
        self.data += chunk
        if len(self.data) > self._max_bytes:
            del self.data[: len(self.data) - self._max_bytes]
            if not self.overflowed.done():
                self.overflowed.set_result(None)

    def close(self) -> None:
        self._loop.remove_reader(self._reader)
        os.close(self._reader)
        self.writer.close()


def _exit_of(process: subprocess.Popen[bytes]) -> asyncio.Future[None]:
    """Wait for a process in a thread of its own, since a long program must not take one of the loop's few."""
    exited: Future[None] = Future()

    def wait() -> None:
        process.wait()
        exited.set_result(None)

    threading.Thread(target=wait, daemon=True).start()
    return asyncio.wrap_future(exited)


async def _end_group(leader: int, gone: list[asyncio.Future[None]], interrupt_seconds: float) -> None:
    try:
        if interrupt_seconds:
            kill_group(leader, signal.SIGINT)
            await asyncio.wait(gone, timeout=interrupt_seconds)
    finally:
        kill_group(leader)
    await asyncio.wait(gone, timeout=_REAP_SECONDS)
