"""SWE-ReX's server, on loopback. It runs commands with no isolation."""

import http.client
import json
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Self

from benchmarks.suite.rig import COMMAND
from tests.harness.cluster import free_port

_START_SECONDS = 60


class Peer:
    def __init__(self) -> None:
        self._port = free_port()
        self._http = http.client.HTTPConnection("127.0.0.1", self._port)
        self.process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self._http.close()
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def start(self) -> None:
        """Returns with the result of its first command."""
        program = Path(sys.executable).with_name("swerex-remote")
        flags = ["--host", "127.0.0.1", "--port", str(self._port), "--auth-token", "bench"]
        self.process = subprocess.Popen(
            [program, *flags], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        deadline = time.monotonic() + _START_SECONDS
        while not self._listening():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError("SWE-ReX did not start")
            time.sleep(0.002)
        self.say_hi()

    def say_hi(self) -> None:
        body = json.dumps({"command": COMMAND, "shell": True}).encode()
        self._http.request(
            "POST", "/execute", body, {"x-api-key": "bench", "content-type": "application/json"}
        )
        if json.load(self._http.getresponse())["stdout"] != "hi\n":
            raise RuntimeError("SWE-ReX gave the wrong output")

    def _listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self._port)) == 0
