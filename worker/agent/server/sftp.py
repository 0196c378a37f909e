"""The built-in server's `sftp` subsystem. It runs in a fork, so a slow file or a FIFO cannot hold the server up."""

import asyncio
import gc
import os
import signal
from contextlib import suppress
from typing import Any, NoReturn

import asyncssh

from traforetto.worker.agent.server.shells import ShellConfig
from traforetto.worker.ssh.asyncssh_internals import SFTPServerHandler

_PROTOCOL_VERSION = 3
_MAX_PACKET_BYTES = 8 * 1024 * 1024


class _Files(asyncssh.SFTPServer):
    """Shows owners as numbers: to name them, the host's C library would load the guest's modules."""

    def format_user(self, uid: int | None) -> str:
        return "" if uid is None else str(uid)

    def format_group(self, gid: int | None) -> str:
        return self.format_user(gid)


class _StandardStreams:
    """As much of asyncssh's reader and writer as its SFTP handler uses. Every call blocks."""

    def __init__(self, channel: asyncssh.SSHServerChannel[bytes]) -> None:
        self.channel, self.logger = channel, channel.logger

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        # The worker only relays. The client behind it expects OpenSSH's order of a link's two paths.
        return "OpenSSH" if name == "client_version" else default

    async def readexactly(self, count: int) -> bytes:
        data = b""
        while len(data) < count:
            if count > _MAX_PACKET_BYTES or not (more := os.read(0, count - len(data))):
                raise asyncio.IncompleteReadError(data, count)
            data += more
        return data

    def write(self, data: bytes) -> None:
        while data:
            data = data[os.write(1, data) :]

    async def drain(self) -> None:
        """Nothing is ever left to write."""

    def close(self) -> None:
        os.close(1)


def become_sftp_server(channel: asyncssh.SSHServerChannel[bytes], shells: ShellConfig) -> NoReturn:
    """Serve SFTP in a new child, in place of an `exec`, as an image need not have an SFTP server."""
    code = 1
    try:
        if shells.accounts is not None:  # with no exec, the child still has the server's right to be root
            os.setresuid(*[os.geteuid()] * 3)
        signal.set_wakeup_fd(-1)
        os.closerange(3, os.sysconf("SC_OPEN_MAX"))
        gc.enable()
        streams: Any = _StandardStreams(channel)
        with suppress(StopIteration):
            SFTPServerHandler(_Files(channel), streams, streams, _PROTOCOL_VERSION).run().send(None)
        code = 0
    finally:
        os._exit(code)
