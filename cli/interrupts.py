"""Ending a command on a signal, so that it deletes what it has made."""

import signal
import sys
import threading
import traceback
from types import FrameType

_RETRY_SECONDS = 0.02


def exit_on_signals() -> None:
    """From now on, SIGINT and SIGTERM unwind the main thread, and exit with 128 plus their number."""
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, _exit)


def _exit(number: int, frame: FrameType | None) -> None:
    # The client loads modules as it goes. An exception raised in an import can be dropped, or wrapped in another.
    if _is_importing(frame) and hasattr(signal, "pthread_kill"):
        retry = threading.Timer(_RETRY_SECONDS, signal.pthread_kill, (threading.get_ident(), number))
        retry.daemon = True
        retry.start()
    else:
        # Not KeyboardInterrupt: if one passes through `exec`, Python ends by SIGINT even though it was caught.
        sys.exit(128 + number)


def _is_importing(frame: FrameType | None) -> bool:
    return any(
        each.f_code.co_filename.startswith("<frozen importlib") for each, _ in traceback.walk_stack(frame)
    )
