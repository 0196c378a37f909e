"""A code context in the guest: holds one interpreter, and runs in it the code of one caller after another."""

from __future__ import annotations

import json
import os
import select
import signal
import socket
import sys
import time
from contextlib import suppress
from typing import Union

from traforetto.worker.agent.interpreters.jupyter_engine import JupyterEngine, kernel_for
from traforetto.worker.agent.interpreters.plain_engine import PlainEngine

_GRACE_SECONDS = 5  # for code whose caller has gone to heed an interrupt
_MAX_STEP_SECONDS = 0.5  # in a longer one, the guest was frozen
Engine = Union[JupyterEngine, PlainEngine]  # noqa: UP007


def main() -> None:
    directory, launcher, language = sys.argv[1:]
    cell_program = sys.stdin.readline()
    kernel = kernel_for(language)
    if kernel is None and language != "python":
        sys.exit(f"the image has no Jupyter kernel for {language}")
    engine: Engine = JupyterEngine(kernel, language, directory) if kernel else PlainEngine(cell_program)
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(f"{directory}/socket")
    listener.listen(256)
    print(directory, flush=True)
    for descriptor in (0, 1, 2):
        os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
    os.kill(int(launcher), signal.SIGKILL)
    try:
        while engine.alive():
            if select.select([listener], [], [], 1)[0]:
                with listener.accept()[0] as caller:
                    serve(caller, engine, directory)
    finally:
        engine.close()


def serve(caller: socket.socket, engine: Engine, directory: str) -> None:
    with suppress(OSError):
        caller.sendall(b"\n")
        with caller.makefile("rb") as lines:
            line = lines.readline()
        if line.endswith(b"\n"):
            request = json.loads(line)
            engine.begin(request["code"], request["env"])
            relay(caller, engine, directory)


def relay(caller: socket.socket, engine: Engine, directory: str) -> None:
    """Pass the engine's events to the caller. A byte from the caller, or its leaving, is an interrupt."""
    grace_left: float | None = None
    while True:
        began = time.monotonic()
        events = engine.events(0.05)
        if not events and not engine.alive():
            os.remove(f"{directory}/leader")
            why = "the interpreter ended, as it does when memory runs out; the next run starts a new one"
            events = [
                {"type": "error", "name": "ContextEnded", "value": why, "traceback": ""},
                {"type": "done"},
            ]
        with suppress(OSError):
            caller.sendall("".join(json.dumps(event) + "\n" for event in events).encode())
        if any(event["type"] == "done" for event in events):
            return
        if grace_left is not None:
            grace_left -= min(time.monotonic() - began, _MAX_STEP_SECONDS)
            if grace_left < 0:
                # Before its waiting callers hear, so that the next run starts a new one.
                os.remove(f"{directory}/leader")
                sys.exit()
        elif select.select([caller], [], [], 0)[0]:
            grace_left = _GRACE_SECONDS
            with suppress(OSError):
                grace_left = None if caller.recv(16) else grace_left
            engine.interrupt()
