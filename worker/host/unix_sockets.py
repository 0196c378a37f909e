"""Listens on and connects to Unix sockets, even at paths that are too long for a socket's address."""

import asyncio
import os
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from traforetto.worker.host.descriptors import opened

_LONGEST_PATH_BYTES = 100  # sun_path holds 104 on macOS and 108 on Linux


def listen_at(path: Path) -> socket.socket:
    path.unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX) as listener, _short_name(path) as name:
        listener.bind(name)
        listener.listen(128)
        return listener.dup()


async def connect_to(path: Path) -> socket.socket:
    sock = socket.socket(socket.AF_UNIX)
    sock.setblocking(False)
    try:
        with _short_name(path) as name:
            await asyncio.get_running_loop().sock_connect(sock, name)
    except BaseException:
        sock.close()
        raise
    return sock


@contextmanager
def _short_name(path: Path) -> Iterator[str]:
    if len(os.fsencode(path)) <= _LONGEST_PATH_BYTES:
        yield str(path)
    elif os.path.isdir("/proc/self/fd"):
        with opened(path.parent, os.O_RDONLY | os.O_DIRECTORY) as folder:
            yield f"/proc/self/fd/{folder}/{path.name}"
    else:
        with tempfile.TemporaryDirectory(dir="/tmp") as scratch:
            os.symlink(path.parent, f"{scratch}/link")
            yield f"{scratch}/link/{path.name}"
