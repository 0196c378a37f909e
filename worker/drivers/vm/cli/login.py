"""Logging in to a vetu or tart guest: once with the image's password, and from then on with keys of its own."""

import asyncio
import socket
from collections.abc import Awaitable, Callable
from importlib.resources import files
from shlex import quote
from typing import Any

import asyncssh
from asyncssh import SSHClientConnection

from traforetto.worker.drivers.vm.cli.machine import LoginRecord
from traforetto.worker.drivers.vm.cli.tool import printable_tail
from traforetto.worker.drivers.vm.settings import VmImageTable
from traforetto.worker.errors import DriverError
from traforetto.worker.ssh.connect import open_ssh

_TAKE_OVER = files(__package__).joinpath("take_over.sh").read_text()
_ROOT_SHELL = "/bin/sh -c " + quote('[ "$(id -u)" != 0 ] || exec /bin/sh; exec sudo -n /bin/sh')
_DIAL_SECONDS = 5
_LOGIN_SECONDS = 30
_SCRIPT_SECONDS = 60

NewSocket = Callable[[int], Awaitable[socket.socket]]
"""Makes a TCP socket of an address family, in the network where the guest is."""


async def host_socket(family: int) -> socket.socket:
    return socket.socket(family)


async def with_key(record: LoginRecord, new_socket: NewSocket = host_socket) -> SSHClientConnection:
    return await _log_in(
        new_socket,
        record.address,
        record.port,
        record.user,
        client_keys=[asyncssh.import_private_key(record.client_key)],
        known_hosts=([asyncssh.import_public_key(record.host_public_key)], [], []),
        preferred_auth=["publickey"],
    )


async def with_password(
    address: str, table: VmImageTable, new_socket: NewSocket = host_socket
) -> SSHClientConnection:
    """Log in with the image's password. The host key proves nothing yet, since every clone has the image's."""
    password = table.ssh_password.get_secret_value()
    return await _log_in(
        new_socket, address, table.ssh_port, table.ssh_user, password=password, known_hosts=None
    )


async def install_keys(connection: SSHClientConnection, address: str, table: VmImageTable) -> LoginRecord:
    client_key, host_key = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(2))
    values = {
        "user": table.ssh_user,
        "client_public_key": client_key.export_public_key().decode().strip(),
        "host_key": host_key.export_private_key().decode().strip(),
    }
    assignments = "".join(f"{name}={quote(value)}\n" for name, value in values.items())
    await as_root(connection, assignments + _TAKE_OVER, "give the guest its keys")
    return LoginRecord(
        address=address,
        port=table.ssh_port,
        user=table.ssh_user,
        client_key=client_key.export_private_key().decode(),
        host_public_key=host_key.export_public_key().decode(),
    )


async def as_root(connection: SSHClientConnection, script: str, doing: str) -> None:
    """Run a script as root. It goes by standard input, so that no key shows in the guest's processes or logs."""
    output = b""
    try:
        async with asyncio.timeout(_SCRIPT_SECONDS):
            process = await connection.create_process(
                _ROOT_SHELL, input=f"{{\n{script}\n}} </dev/null\n".encode(), stderr=asyncssh.STDOUT
            )
            while chunk := await process.stdout.read(65536):
                output = (output + chunk)[-4096:]
            await process.wait_closed()
    except TimeoutError:
        raise DriverError(f"cannot {doing}: no answer in {_SCRIPT_SECONDS} s") from None
    except (asyncssh.Error, OSError) as error:
        raise DriverError(f"cannot {doing}: {printable_tail(output or str(error).encode())}") from None
    if process.returncode != 0:
        raise DriverError(
            f"cannot {doing}, which takes root or sudo with no password: {printable_tail(output)}"
        )


async def _log_in(
    new_socket: NewSocket, address: str, port: int, user: str, **options: Any
) -> SSHClientConnection:
    sock = await new_socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
    try:
        sock.setblocking(False)
        async with asyncio.timeout(_DIAL_SECONDS):
            await asyncio.get_running_loop().sock_connect(sock, (address, port))
    except BaseException as error:
        sock.close()
        if isinstance(error, TimeoutError):
            raise ConnectionError(f"nothing answers at {address}, port {port}") from None
        raise
    return await open_ssh(sock, user, login_timeout=_LOGIN_SECONDS, **options)
