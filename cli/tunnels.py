"""Carries local ports and standard streams over a sandbox's WebSockets, for `forward` and `ssh`."""

import asyncio
import os
import socket
import struct
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, suppress
from functools import partial

import click
from websockets.exceptions import ConnectionClosed

import traforetto
from traforetto import errors
from traforetto.cli.printing import print_error
from traforetto.client.tunnel import open_tunnel

_READ_BYTES = 256 * 1024
_STDIN, _STDOUT = 0, 1


async def carry_standard_streams(box: "traforetto.Sandbox", route: str) -> None:
    loop, readable = asyncio.get_running_loop(), asyncio.Event()

    async def read() -> bytes:
        readable.clear()
        loop.add_reader(_STDIN, readable.set)
        try:
            await readable.wait()
        finally:
            loop.remove_reader(_STDIN)
        return os.read(_STDIN, _READ_BYTES)

    def write_all(data: bytes) -> None:
        while data:
            data = data[os.write(_STDOUT, data) :]

    with suppress(BrokenPipeError):
        await _carry(box, route, read, lambda data: asyncio.to_thread(write_all, data))


async def forward_ports(box: "traforetto.Sandbox", pairs: Sequence[tuple[int, int]]) -> None:
    """Listen on each local port, until cancelled or until a connection finds the sandbox gone."""
    gone: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    async def serve(remote: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        async def write(data: bytes) -> None:
            if data:
                writer.write(data)
            else:
                writer.write_eof()
            await writer.drain()

        try:
            await _carry(box, f"/tunnel?port={remote}", partial(reader.read, _READ_BYTES), write)
        except errors.TraforettoError as error:
            if not isinstance(error, errors.SandboxNotFoundError):
                print_error(str(error))
            elif not gone.done():
                gone.set_exception(error)
            _reset(writer)
        except (OSError, asyncio.CancelledError):
            _reset(writer)
        writer.close()

    async with AsyncExitStack() as stack:
        lines = []
        for local, remote in pairs:
            try:
                server = await asyncio.start_server(partial(serve, remote), "127.0.0.1", local)
            except OSError as error:
                reason = os.strerror(error.errno or 0)
                raise click.ClickException(
                    f"cannot listen on 127.0.0.1:{local}: {reason}; choose another port, or 0:{remote} for any"
                ) from None
            stack.callback(server.close)
            lines.append(f"127.0.0.1:{server.sockets[0].getsockname()[1]} -> {remote}")
        click.echo("\n".join(lines))
        await gone


async def _carry(
    box: "traforetto.Sandbox",
    route: str,
    read: Callable[[], Awaitable[bytes]],
    write: Callable[[bytes], Awaitable[None]],
) -> None:
    """Copy bytes both ways. For `read`, `write` and the WebSocket alike, empty data ends that direction."""

    async def send() -> None:
        with suppress(ConnectionClosed):
            while data := await read():
                await tunnel.send(data)
            await tunnel.send(b"")

    async def receive() -> None:
        try:
            async for message in tunnel:
                await write(message if isinstance(message, bytes) else message.encode())
        except ConnectionClosed:
            raise errors.UnavailableError(
                tunnel.close_reason or "the connection to the worker was lost"
            ) from None

    async with await open_tunnel(box, route) as tunnel:
        sending, receiving = asyncio.create_task(send()), asyncio.create_task(receive())
        try:
            await asyncio.wait([sending, receiving], return_when=asyncio.FIRST_COMPLETED)
            if sending.done():
                sending.result()
            await receiving
        finally:
            sending.cancel()
            receiving.cancel()
            await asyncio.gather(sending, receiving, return_exceptions=True)


def _reset(writer: asyncio.StreamWriter) -> None:
    """Reset the connection, since a plain close would make a cut stream look whole."""
    if not writer.is_closing():
        with suppress(OSError):
            writer.get_extra_info("socket").setsockopt(
                socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
            )
        writer.transport.abort()
