"""`traforetto.local()`: an embedded cluster that lives as long as a `with` block."""

import json
import os
import selectors
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import IO

from traforetto.client.client import Client, embedded
from traforetto.errors import ConfigurationError

_START_SECONDS = 180
_STOP_SECONDS = 90
# These describe some other cluster. This one is on loopback, in development mode.
_NOT_INHERITED = tuple(
    f"TRAFORETTO_{name}"
    for name in ("JWT_", "TLS_", "HUB_", "HOST", "PORT", "CONFIG", "STATE_DIR", "ADVERTISE_URL")
)


@contextmanager
def local(**settings: object) -> Iterator[Client]:
    """Run a controller and a worker in a child process, as the default of every thread inside the block.

    `settings` are those of `traforetto dev`, such as `cpu_cores=4`. The sandboxes go when the block ends.
    """
    if sys.platform == "win32":
        raise ConfigurationError("a cluster needs Linux or macOS; use WSL, or set TRAFORETTO_URL to a server")
    require_services("an embedded cluster")
    secret = next((name for name in settings if name.startswith(("jwt_", "tls_"))), None)
    if secret:
        raise ConfigurationError(f"an embedded cluster takes no {secret}; run `traforetto dev` for that")
    flags = [
        f"--{name.replace('_', '-')}={','.join(map(str, value)) if isinstance(value, list | tuple) else value}"
        for name, value in ({"port": 0, "log_level": "error"} | settings).items()
        if value is not None
    ]
    with tempfile.TemporaryFile() as stderr:
        # It stops when its input closes, so it cannot outlive this process. Ctrl-C is for the caller alone.
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", "traforetto.cli", "dev", "--embedded", *flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=stderr,
            env={name: value for name, value in os.environ.items() if not name.startswith(_NOT_INHERITED)},
            start_new_session=True,
        )
        try:
            client = Client(_url_from(child, stderr), token="", retry_seconds=10)
            embedded.append(client)
            try:
                yield client
            finally:
                embedded.remove(client)
        finally:
            _stop(child)


def require_services(needed_by: str) -> None:
    """Fail where only traforetto-client is installed."""
    spec = find_spec("traforetto.worker")
    if spec is None or spec.origin is None:  # an uninstall can leave the bare directory
        raise ConfigurationError(
            f"{needed_by} needs the services, which traforetto-client lacks; set TRAFORETTO_URL to use a server, "
            "or install the whole of traforetto: `pip install .` in its checkout, on Python 3.11 or later"
        )


def _url_from(child: subprocess.Popen[bytes], stderr: IO[bytes]) -> str:
    assert child.stdout is not None
    with selectors.DefaultSelector() as selector:
        selector.register(child.stdout, selectors.EVENT_READ)
        if not selector.select(_START_SECONDS):
            raise ConfigurationError(f"the embedded cluster did not start in {_START_SECONDS} s")
    if line := child.stdout.readline():
        return str(json.loads(line)["url"])
    code = child.wait(_STOP_SECONDS)
    stderr.seek(0)
    text = stderr.read().decode(errors="replace").strip() or f"it exited with {code}"
    reason = text.rpartition("traforetto: ")[2] if "traforetto: " in text else text.splitlines()[-1]
    raise ConfigurationError(f"cannot start an embedded cluster: {' '.join(reason.split())}")


def _stop(child: subprocess.Popen[bytes]) -> None:
    from traforetto.client.transport.blocking_runtime import BLOCKING

    BLOCKING.close_idle()
    # A forked copy of this process may hold the pipe open too.
    child.terminate()
    try:
        child.communicate(timeout=_STOP_SECONDS)
    except subprocess.TimeoutExpired:
        child.kill()
        child.communicate()
