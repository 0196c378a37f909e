"""The way into one guest: a port on the host's loopback, a key that opens it, and its pinned host key."""

import asyncio
import socket
from contextlib import suppress
from pathlib import Path

import asyncssh

from traforetto.worker.drivers.base import DriverError
from traforetto.worker.drivers.qemu.monitor import Monitor
from traforetto.worker.drivers.ssh import open_ssh

# QEMU reads these from the guest's folder and shows them to the guest, so they are on no command line.
GIVEN_TO_GUEST = ("host_key", "authorized_keys")
FORWARD = "tcp:127.0.0.1:0-:22"


class Access:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def make_keys(self) -> None:
        host, client = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(2))
        for name, content in (
            ("host_key", host.export_private_key()),
            ("client_key", client.export_private_key()),
            ("authorized_keys", client.export_public_key()),
        ):
            (self._folder / name).touch(0o600)
            (self._folder / name).write_bytes(content)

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

    async def connect(self, user: str) -> asyncssh.SSHClientConnection:
        try:
            port = int((self._folder / "port").read_text())
        except (FileNotFoundError, ValueError):
            raise DriverError("the guest is not running") from None
        host_key = asyncssh.read_private_key(self._folder / "host_key").convert_to_public()
        client_key = asyncssh.read_private_key(self._folder / "client_key")
        sock = socket.socket()
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.get_running_loop().sock_connect(sock, ("127.0.0.1", port))
        except BaseException:
            sock.close()
            raise
        return await open_ssh(
            sock,
            user,
            known_hosts=([host_key], [], []),
            client_keys=[client_key],
            preferred_auth=["publickey"],
            kex_algs=["curve25519-sha256"],
        )
