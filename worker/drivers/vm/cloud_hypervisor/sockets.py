"""The two ways in that Cloud Hypervisor offers as Unix sockets: the guest's vsock, and its serial console."""

import asyncio
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from traforetto.worker.drivers.vm.shared.booting import CONSOLE_BYTES, BootProgress
from traforetto.worker.errors import DriverError
from traforetto.worker.host.unix_sockets import connect_to

_VSOCK_SECONDS = 30
_LONGEST_REPLY = len(b"OK 4294967295\n")


class VsockSilent(DriverError):
    """The guest's kernel neither took the connection nor refused it."""


async def dial_vsock(path: Path, port: int) -> socket.socket:
    loop, sock = asyncio.get_running_loop(), await connect_to(path)
    try:
        async with asyncio.timeout(_VSOCK_SECONDS):
            await loop.sock_sendall(sock, b"CONNECT %d\n" % port)
            reply = b""
            while not reply.endswith(b"\n"):  # byte by byte, since the guest's own follow at once
                if len(reply) > _LONGEST_REPLY or not (byte := await loop.sock_recv(sock, 1)):
                    break
                reply += byte
        if not reply.startswith(b"OK "):
            raise ConnectionRefusedError(f"nothing in the guest listens on vsock port {port}")
    except BaseException as error:
        sock.close()
        if isinstance(error, TimeoutError):
            raise VsockSilent(f"the guest did not answer on vsock in {_VSOCK_SECONDS} s") from None
        raise
    return sock


@asynccontextmanager
async def open_console(path: Path) -> AsyncIterator[Callable[[], Awaitable[BootProgress]]]:
    """Yield a function that reads what is new on the console. What the guest prints afterwards goes nowhere."""

    async def look() -> BootProgress:
        try:
            printed = sock.recv(CONSOLE_BYTES)
        except BlockingIOError:
            return BootProgress(b"", None)
        except ConnectionError:
            printed = b""
        return BootProgress(printed, None if printed else "Cloud Hypervisor ended")

    with await connect_to(path) as sock:
        yield look
        # Closing with bytes unread would be a reset, which Cloud Hypervisor does not take as a goodbye.
        with suppress(OSError):
            sock.shutdown(socket.SHUT_WR)
            async with asyncio.timeout(1):
                while await asyncio.get_running_loop().sock_recv(sock, CONSOLE_BYTES):
                    await asyncio.sleep(0)
