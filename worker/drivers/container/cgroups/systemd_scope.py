"""Asks systemd for a cgroup in which this worker may make its guests' cgroups: a transient scope with delegation.

A scope lasts while any process is in it, so guests keep it, and their limits, after their worker has ended. Each run
of a worker asks for a new one, and finds older guests by the paths that it recorded for them.
"""

import os
import secrets
import subprocess
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import structlog

from traforetto.worker.host.own_cgroup import cpu_cap, memory_cap

log = structlog.get_logger()

_SECONDS = 60
# A guest's first process ignores SIGTERM, and must not hold up a shutdown for long.
_STOP_MICROSECONDS = 30_000_000
_UNLIMITED = 2**64 - 1
_FIRST_PID_NAMESPACE = "pid:[4026531836]"
_MANAGER = ("org.freedesktop.systemd1", "/org/freedesktop/systemd1", "org.freedesktop.systemd1.Manager")
_placeholders: list[subprocess.Popen[bytes]] = []


def systemd_is_here() -> bool:
    """Whether systemd runs this host and numbers processes as we do. Otherwise it would move a stranger's."""
    if not os.path.isdir("/run/systemd/system"):
        return False
    with suppress(OSError):
        return (
            os.readlink("/proc/self/ns/pid") == _FIRST_PID_NAMESPACE
            or Path("/proc/1/comm").read_text() == "systemd\n"
        )
    return False


@cache
def delegated_scope() -> str | None:
    """Make the scope and return its path as in /proc/self/cgroup, or None if systemd refuses.

    A placeholder process lives as long as the worker. Usually it goes into the scope, and the worker stays in its own
    unit. But a user cannot move guests out of a cgroup that is not that user's, such as a login session. Then the
    worker goes, and the placeholder keeps the session open, and with it the user's systemd.
    """
    uid, name = os.geteuid(), f"traforetto-{secrets.token_hex(6)}.scope"
    stays = uid == 0 or f"/user@{uid}.service/" in _cgroup_of(os.getpid())
    try:
        placeholder = subprocess.Popen(
            ["cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd="/",
            env={"PATH": os.environ.get("PATH", os.defpath)},
            start_new_session=True,
        )
        try:
            path = _start_scope(name, placeholder.pid if stays else os.getpid())
        except BaseException:
            placeholder.communicate()
            raise
    except (OSError, subprocess.TimeoutExpired) as error:
        log.info("cgroup_scope_refused", reason=str(error))
        return None
    _placeholders.append(placeholder)
    return path


def _start_scope(name: str, pid: int) -> str:
    properties = [
        ("Description", "s", "Traforetto's containers"),
        ("PIDs", "au", 1, pid),
        ("Delegate", "b", "true"),
        ("CollectMode", "s", "inactive-or-failed"),
        ("TimeoutStopUSec", "t", _STOP_MICROSECONDS),
        ("TasksMax", "t", _UNLIMITED),
    ]
    # The limits that the worker was started under still hold for its guests.
    if (memory_bytes := memory_cap()) is not None:
        properties.append(("MemoryMax", "t", memory_bytes))
    if (cores := cpu_cap()) is not None:
        properties.append(("CPUQuotaPerSecUSec", "t", int(cores * 1_000_000)))
    uid = os.geteuid()
    # Not the bus that the environment names: after `su` that is another user's.
    bus = "--system" if uid == 0 else f"--address=unix:path=/run/user/{uid}/bus"
    call = ["busctl", bus, "call", *_MANAGER, "StartTransientUnit", "ssa(sv)a(sa(sv))", name, "fail"]
    call += [str(len(properties)), *(str(word) for one in properties for word in one), "0"]
    done = subprocess.run(call, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=_SECONDS)
    if done.returncode != 0:
        raise OSError(done.stderr.strip())
    deadline = time.monotonic() + _SECONDS
    while not (path := _cgroup_of(pid)).endswith(f"/{name}"):
        if time.monotonic() > deadline:
            raise OSError(f"systemd did not start {name} in {_SECONDS} s")
        time.sleep(0.005)
    return path


def _cgroup_of(pid: int) -> str:
    lines = Path(f"/proc/{pid}/cgroup").read_text().splitlines()
    return next((line.removeprefix("0::") for line in lines if line.startswith("0::")), "")
