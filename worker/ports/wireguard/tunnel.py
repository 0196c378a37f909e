"""One peer's WireGuard server, on loopback. It starts at the peer's first handshake."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Coroutine
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import structlog
from mitmproxy_rs import Stream, wireguard

from traforetto.common.tasks import Tasks, first_to_end
from traforetto.worker.ports.wireguard.connections import drain, serve_connection
from traforetto.worker.sandboxes.lifecycle import Lifecycle
from traforetto.worker.storage.sandbox_records import PeerRecord

log = structlog.get_logger()
# The library logs each bad packet, and so would let a stranger fill the log.
for _name in ("mitmproxy", "mitmproxy_rs", "boringtun"):
    logging.getLogger(_name).setLevel(logging.CRITICAL)

_MAX_CONNECTIONS = 512  # of one client's peers together. The library accepts each, with 128 KiB of buffers.
_PAUSE_SECONDS = 5
_PACKET_SECONDS = 0.00002  # what passing one on costs the event loop


@dataclass(eq=False, repr=False)
class Tunnel(asyncio.DatagramProtocol):
    lifecycle: Lifecycle
    peer: PeerRecord
    _counts: Counter[str]  # each client's open connections, across its tunnels
    _tasks: Tasks
    _stall_seconds: float

    def __post_init__(self) -> None:
        self._pacer = self.lifecycle.sandbox.budget.pacer
        self._serving: asyncio.Task[None] | None = None
        self._inward: asyncio.DatagramTransport | None = None
        self._reply: Callable[[bytes], None] = lambda _: None

    def receive(self, packet: bytes, reply: Callable[[bytes], None]) -> None:
        self._reply = reply
        self._pacer.add(_PACKET_SECONDS)
        if self._inward is not None:
            self._inward.sendto(packet)  # on loopback this never waits: a full socket drops it
        elif self._serving is None or self._serving.done():
            self._serving = self._tasks.spawn(self._serve_then_pause(packet), detached=True)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        self._pacer.add(_PACKET_SECONDS)
        self._reply(data)

    def close(self) -> None:
        if self._serving is not None:
            self._serving.cancel()

    async def _serve_then_pause(self, handshake: bytes) -> None:
        try:
            await self._serve(handshake)
            reason = "its client has too many connections, or its server ended"
        except (OSError, RuntimeError, ValueError) as error:
            reason = str(error)
        ids = {"sandbox_id": self.lifecycle.sandbox.id, "peer_id": self.peer.peer_id}
        log.warning("wireguard_tunnel_reset", **ids, reason=reason)
        await asyncio.sleep(_PAUSE_SECONDS)

    async def _serve(self, handshake: bytes) -> None:
        client_id, ended, own = self.lifecycle.sandbox.record.client_id, asyncio.Event(), Tasks()

        async def counted(work: Callable[[Stream], Coroutine[Any, Any, None]], stream: Stream) -> None:
            self._counts[client_id] += 1
            try:
                if self._counts[client_id] > _MAX_CONNECTIONS:
                    ended.set()
                elif not ended.is_set():
                    await asyncio.wait([own.spawn(self._pacer.metered(work, stream))])
            finally:
                self._counts -= Counter([client_id])

        async def serve(stream: Stream) -> None:
            await serve_connection(stream, self.lifecycle, self.peer, self._tasks, self._stall_seconds)

        server = await wireguard.start_wireguard_server(
            "127.0.0.1",
            0,
            self.peer.worker_private_key,
            [self.peer.public_key],
            lambda stream: counted(serve, stream),
            lambda stream: counted(drain, stream),
        )
        try:
            loop = asyncio.get_running_loop()
            inward, _ = await loop.create_datagram_endpoint(lambda: self, remote_addr=server.getsockname())
            with closing(inward):
                self._inward = inward
                inward.sendto(handshake)
                await first_to_end(ended.wait(), server.wait_closed())
        finally:
            self._inward = None
            ended.set()
            server.close()
            await own.close()
