"""Starts the built-in SSH server on an inherited Unix socket. Only the worker can reach that, so it asks for no key."""

import asyncio
import socket
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import asyncssh

from traforetto.worker.agent.relay.relay import Relay
from traforetto.worker.agent.relay.sockets import Sockets
from traforetto.worker.agent.server.control import SERVER_VERSION
from traforetto.worker.agent.server.messages import SHARED_PATH
from traforetto.worker.agent.server.session import ProcessSession
from traforetto.worker.agent.server.shared_session import SharedSession
from traforetto.worker.agent.server.shells import ShellConfig
from traforetto.worker.agent.server.spawner import Spawner
from traforetto.worker.ssh.connect import enlarge_send_buffer

P = ParamSpec("P")
T = TypeVar("T")
_LOOPBACK = ("127.0.0.1", "::1")
PACKET_BYTES = 256 * 1024


class _Server(asyncssh.SSHServer):
    def __init__(self, spawner: Spawner) -> None:
        self._spawner = spawner

    def connection_made(self, conn: asyncssh.SSHServerConnection) -> None:
        enlarge_send_buffer(conn)

    def begin_auth(self, username: str) -> bool:
        return False

    def session_requested(self) -> ProcessSession:
        return ProcessSession(self._spawner)

    def unix_connection_requested(self, dest_path: str) -> SharedSession | bool:
        return dest_path == SHARED_PATH and SharedSession(self._spawner)

    def connection_requested(self, dest_host: str, dest_port: int, orig_host: str, orig_port: int) -> bool:
        return dest_host in _LOOPBACK

    def server_requested(self, listen_host: str, listen_port: int) -> bool:
        return listen_host in _LOOPBACK


class _InlineExecutor(ThreadPoolExecutor):
    """Runs at once what asyncssh hands to threads, which would cost each guest memory and a process slot."""

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


def without_threads() -> None:
    asyncio.get_running_loop().set_default_executor(_InlineExecutor())


async def accept_on(listener: socket.socket, shells: ShellConfig) -> asyncssh.SSHAcceptor:
    spawner = Spawner(shells)
    return await asyncssh.listen(
        sock=listener,
        server_factory=lambda: _Server(spawner),
        server_version=SERVER_VERSION,
        server_host_keys=[asyncssh.generate_private_key("ssh-ed25519")],
        config=None,
        gss_host=None,
        x509_trusted_certs=None,
        encoding=None,
        line_editor=False,
        agent_forwarding=False,
        max_sessions=None,
        max_pktsize=PACKET_BYTES,
    )


async def serve(listener: socket.socket, shells: ShellConfig, network: Sockets | None) -> None:
    without_threads()
    if network is not None:
        Relay(network)
    await accept_on(listener, shells)
    await asyncio.Event().wait()
