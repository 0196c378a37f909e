"""Tunnels one TCP connection to a guest's port over a WebSocket. An empty message ends its sender's direction."""

import asyncio

from starlette.websockets import WebSocket

from traforetto.common.http.proxy.timeouts import stall_timeout
from traforetto.common.http.sockets import accepted_subprotocol, binary_messages, closing_with_reason
from traforetto.common.tasks import first_to_end
from traforetto.worker.ssh.pipe import dial
from traforetto.worker.ssh.pool import SshPool


async def serve_tunnel(websocket: WebSocket, ssh: SshPool, port: int, timeout_seconds: float) -> None:
    client_ended = asyncio.Event()

    async def to_guest() -> None:
        async for data in binary_messages(websocket):
            if data:
                async with stall_timeout(port, timeout_seconds):
                    await pipe.write(data)
            else:
                pipe.end_output()
                client_ended.set()
            del data  # it may be large, and the next may be long in coming

    async def from_guest() -> None:
        while True:
            data = await pipe.read()
            async with stall_timeout(port, timeout_seconds):
                await websocket.send_bytes(data)
            if not data:
                return await first_to_end(client_ended.wait(), pipe.until_closed())

    pipe = await dial(ssh, port)
    try:
        await websocket.accept(accepted_subprotocol(websocket))
        async with closing_with_reason(websocket):
            await first_to_end(from_guest(), to_guest())
            async with stall_timeout(port, timeout_seconds):
                await pipe.finish()
    finally:
        pipe.abort()
