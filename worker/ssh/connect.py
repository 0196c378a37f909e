"""SSH connections that take nothing from the host user's own SSH set-up."""

import errno
import getpass
import os
import socket
from functools import cache
from typing import Any

import asyncssh

from traforetto.worker.ssh.asyncssh_internals import streamline


class _Client(asyncssh.SSHClient):
    def connection_made(self, conn: asyncssh.SSHClientConnection) -> None:
        streamline(conn)


@cache
def name_the_local_user() -> None:
    """asyncssh insists on a name that it never uses here, and a uid need not have one."""
    try:
        getpass.getuser()
    except (KeyError, OSError):
        os.environ["LOGNAME"] = str(os.getuid())


async def open_ssh(sock: socket.socket, username: str, **options: Any) -> asyncssh.SSHClientConnection:
    """Run SSH over a connected socket, which it takes over. `options` must say whom to trust."""
    hermetic: dict[str, Any] = {
        "config": None,
        "client_keys": None,
        "agent_path": None,
        "gss_host": None,
        "x509_trusted_certs": None,
        "compression_algs": ["none"],
        "encryption_algs": "^aes128-gcm@openssh.com",
        "encoding": None,
    }
    name_the_local_user()
    try:
        return await asyncssh.run_client(
            sock, username=username, client_factory=_Client, **(hermetic | options)
        )
    except BaseException as error:
        sock.close()
        # asyncssh trips over a socket that was reset before it could ask who the peer is.
        if isinstance(error, TypeError) and "NoneType" in str(error):
            raise ConnectionResetError(errno.ECONNRESET, os.strerror(errno.ECONNRESET)) from None
        raise
