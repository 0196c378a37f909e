"""A VM's keys, new at each boot: one that opens it, and its pinned host key."""

import socket
from pathlib import Path

import asyncssh

from traforetto.worker.ssh.connect import open_ssh

# The hypervisor reads these from the guest's folder and shows them to the guest, so they are on no command line.
GIVEN_TO_GUEST = ("host_key", "authorized_keys")


def make_keys(folder: Path) -> None:
    host, client = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(2))
    for name, content in (
        ("host_key", host.export_private_key()),
        ("client_key", client.export_private_key()),
        ("authorized_keys", client.export_public_key()),
    ):
        (folder / name).touch(0o600)
        (folder / name).write_bytes(content)


async def log_in(sock: socket.socket, user: str, folder: Path) -> asyncssh.SSHClientConnection:
    return await open_ssh(
        sock,
        user,
        known_hosts=([asyncssh.read_private_key(folder / "host_key").convert_to_public()], [], []),
        client_keys=[asyncssh.read_private_key(folder / "client_key")],
        preferred_auth=["publickey"],
        kex_algs=["curve25519-sha256"],
    )
