"""Runs a context's Python code without Jupyter, in a child, so that all that it prints is caught, from C too."""

from __future__ import annotations

import codecs
import json
import os
import select
import signal
import subprocess
import sys
from typing import Any

_PIPE_READS = 16  # enough to empty the largest pipe


class PlainEngine:
    def __init__(self, cell_program: str) -> None:
        (theirs_in, requests), (self._replies, theirs_out) = os.pipe(), os.pipe()
        self._child = subprocess.Popen(
            [sys.executable, "-u", "-c", os.environ.pop("_TF_LOADER"), str(theirs_in), str(theirs_out)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            pass_fds=(theirs_in, theirs_out),
        )
        os.close(theirs_in)
        os.close(theirs_out)
        assert self._child.stdin and self._child.stdout and self._child.stderr
        with self._child.stdin:
            self._child.stdin.write(cell_program.encode())
        self._requests = os.fdopen(requests, "w")
        self._streams = {self._child.stdout.fileno(): "stdout", self._child.stderr.fileno(): "stderr"}
        self._decoders = {each: codecs.getincrementaldecoder("utf-8")("replace") for each in self._streams}
        self._reply = bytearray()

    def begin(self, code: str, env: dict[str, str]) -> None:
        print(json.dumps({"code": code, "env": env}), file=self._requests, flush=True)

    def events(self, seconds: float) -> list[dict[str, Any]]:
        replies = []
        if self._replies in select.select([self._replies, *self._streams], [], [], seconds)[0]:
            data = os.read(self._replies, 1 << 20)
            self._reply += data
            if b"\n" in data:
                *lines, self._reply = self._reply.split(b"\n")
                replies = [json.loads(line) for line in lines]
        # What it printed came before what it replied.
        return [event for descriptor in list(self._streams) for event in self._printed(descriptor)] + replies

    def interrupt(self) -> None:
        self._child.send_signal(signal.SIGINT)

    def alive(self) -> bool:
        return self._child.poll() is None

    def close(self) -> None:
        self._child.kill()

    def _printed(self, descriptor: int) -> list[dict[str, Any]]:
        name, text = self._streams[descriptor], ""
        for _ in range(_PIPE_READS):
            if not select.select([descriptor], [], [], 0)[0]:
                break
            if not (data := os.read(descriptor, 1 << 16)):
                del self._streams[descriptor]
                break
            text += self._decoders[descriptor].decode(data)
        return [{"type": name, "text": text}] if text else []
