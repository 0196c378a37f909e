"""Joins a command in a sandbox to this process's input, output, terminal and signals, for `exec`, `run` and `shell`."""

import os
import select
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

from traforetto import errors
from traforetto.cli.printing import print_error
from traforetto.common.api import terminals

if TYPE_CHECKING:
    from traforetto import Exec, Sandbox

_TIMED_OUT, _NOT_FOUND = 124, 127
_SHORT_SECONDS = 0.02  # a command that ends within this needs no WebSocket


def run_attached(
    box: "Sandbox",
    command: str | list[str],
    *,
    env: dict[str, str],
    tty: bool,
    no_stdin: bool,
    **options: Any,
) -> int:
    """Run the command attached, and return the code to exit with."""
    if tty:
        env = {"TERM": os.environ.get("TERM") or "xterm"} | env
        options |= _terminal_size()
    wait = None if tty else _SHORT_SECONDS
    with ExitStack() as stack:
        # From before the start, so that no signal falls between it and the first byte of output.
        signals = stack.enter_context(_caught_signals(tty))
        try:
            running = box.exec(
                command, env=env, tty=tty, interactive=not no_stdin, wait_seconds=wait, **options
            )
        except errors.CommandNotFoundError as error:
            print_error(str(error))
            return _NOT_FOUND
        try:
            _in_background(_pass_signals, running, signals)
            if not no_stdin and running.ending is None:
                if tty and os.isatty(0):
                    stack.enter_context(_raw_terminal())
                _in_background(_pass_input, running, tty)
            elif tty:
                _in_background(_keep_ending_input, running)
            with closing(running.stream()) as outputs:
                for output in outputs:
                    _write(1 if output.stream == "stdout" else 2, output.data)
        except BaseException as error:
            if not isinstance(error, errors.UnavailableError):
                with suppress(errors.TraforettoError):
                    running.kill()
            if isinstance(error, BrokenPipeError):
                return 128 + signal.SIGPIPE
            raise
    ended = running.ending
    assert ended is not None
    if ended.timed_out or ended.out_of_memory:
        print_error(f"the command {'timed out' if ended.timed_out else 'ran out of memory'}")
    return _TIMED_OUT if ended.timed_out else ended.exit_code


def _in_background(work: Callable[..., None], *arguments: object) -> None:
    threading.Thread(target=work, args=arguments, daemon=True).start()


def _write(descriptor: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:
            select.select([], [descriptor], [])


def _read_input() -> bytes:
    while True:
        try:
            return os.read(0, 1 << 20)
        except BlockingIOError:
            select.select([0], [], [])
        except OSError:
            return b""


def _pass_input(running: "Exec", tty: bool) -> None:
    try:
        while data := _read_input():
            running.write(data)
        running.close_stdin()
    except errors.InvalidStateError:
        pass  # the command has ended
    except errors.TraforettoError as error:
        # Closing its input would pass a part off as the whole.
        with suppress(errors.TraforettoError):
            if running.info().state == "running":
                _write(2, f"traforetto: input was lost, so the command is killed: {error}\n".encode())
                running.kill()
    else:
        if tty:
            _keep_ending_input(running)


def _keep_ending_input(running: "Exec") -> None:
    for seconds in terminals.pauses_between_ends():
        time.sleep(seconds)
        if running.ending is not None:
            return
        with suppress(errors.TraforettoError):
            running.close_stdin()


def _pass_signals(running: "Exec", signals: "SimpleQueue[str]") -> None:
    while name := signals.get():
        with suppress(errors.TraforettoError):
            if name == "WINCH":
                running.resize(**_terminal_size())
            else:
                running.signal(name)


@contextmanager
def _caught_signals(tty: bool) -> Iterator["SimpleQueue[str]"]:
    caught: SimpleQueue[str] = SimpleQueue()
    endings = 0

    def catch(number: int, frame: object) -> None:
        nonlocal endings
        name = signal.Signals(number).name.removeprefix("SIG")
        endings += name != "WINCH"
        if endings >= 3:
            raise KeyboardInterrupt
        # An interactive shell ignores TERM, and ends when its terminal goes.
        caught.put("HUP" if tty and name == "TERM" else name)

    names = ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", *["SIGWINCH"] * tty]
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    before = {n: signal.signal(n, catch) for n in numbers if signal.getsignal(n) is not signal.SIG_IGN}
    try:
        yield caught
    finally:
        caught.put("")
        for number, handler in before.items():
            signal.signal(number, handler)


def _terminal_size() -> dict[str, int]:
    for descriptor in (1, 0, 2):
        with suppress(OSError):
            size = os.get_terminal_size(descriptor)
            return {"rows": size.lines or 24, "cols": size.columns or 80}
    return {"rows": 24, "cols": 80}


@contextmanager
def _raw_terminal() -> Iterator[None]:
    try:
        import termios
        import tty
    except ImportError:
        raise errors.ConfigurationError("a terminal needs Linux or macOS; on Windows use WSL") from None

    before = termios.tcgetattr(0)
    tty.setraw(0, termios.TCSANOW)
    try:
        yield
    finally:
        with suppress(termios.error):
            termios.tcsetattr(0, termios.TCSADRAIN, before)
