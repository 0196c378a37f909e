"""The way into one QEMU guest: a port on the host's loopback."""

import asyncio
import socket
from contextlib import suppress
from pathlib import Path

from traforetto.worker.drivers.vm.qemu.monitor import Monitor
from traforetto.worker.errors import DriverError

FORWARD = "tcp:127.0.0.1:0-:22"


class SshPortForward:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    async def note_port(self, monitor: Monitor) -> None:
        """QEMU picks the port as it binds it, so nobody can take it first."""
        table = await monitor.ask("human-monitor-command", {"command-line": "info usernet"})
        for row in map(str.split, table.splitlines()):
            if row[:1] == ["TCP[HOST_FORWARD]"]:
                (self._folder / "port").write_text(row[3])
                return
        raise DriverError("QEMU forwards no port to the guest")

    def forget_port(self) -> None:
        with suppress(FileNotFoundError):
            (self._folder / "port").unlink()

    async def dial(self) -> socket.socket:
        try:
            port = int((self._folder / "port").read_text())
        except (FileNotFoundError, ValueError):
            raise DriverError("the guest is not running") from None
        sock = socket.socket()
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.get_running_loop().sock_connect(sock, ("127.0.0.1", port))
        except BaseException:
            sock.close()
            raise
        return sock
