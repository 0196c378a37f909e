"""Opens SSH connections to guests, ignoring the host user's own SSH config, keys and agent."""

import errno
import getpass
import os
import socket
from contextlib import suppress
from functools import cache
from typing import Any

import asyncssh

_SEND_BUFFER_BYTES = 512 * 1024  # Linux doubles it


def enlarge_send_buffer(connection: asyncssh.SSHClientConnection | asyncssh.SSHServerConnection) -> None:
    """Enlarge a Unix socket's send buffer, which does not grow by itself and holds less than one large packet."""
    sock = connection.get_extra_info("socket")
    if sock is not None and sock.family == socket.AF_UNIX:
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)


class _Client(asyncssh.SSHClient):
    def connection_made(self, conn: asyncssh.SSHClientConnection) -> None:
        enlarge_send_buffer(conn)


@cache
def name_the_local_user() -> None:
    """Set LOGNAME if this uid has no name. asyncssh insists on one, though it never uses it here."""
    try:
        getpass.getuser()
    except (KeyError, OSError):
        os.environ["LOGNAME"] = str(os.getuid())


async def open_ssh(sock: socket.socket, username: str, **options: Any) -> asyncssh.SSHClientConnection:
    """Run SSH over a connected socket, which it takes over. `options` must say which host key to trust."""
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
