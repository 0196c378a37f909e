"""The worker's one UDP port for WireGuard, which passes each packet to the tunnel of its peer.

The library fixes a server's peers when it starts, and lets one peer use another's address. So each peer has a
server and a key of its own. A handshake names that key in its first MAC, and later packets go by their sender.
"""

import asyncio
import hashlib
import time
from base64 import b64decode
from collections.abc import Callable
from typing import Any, Protocol

from traforetto.common.fairness.rate_limit import RateLimit

Address = tuple[Any, ...]
_INITIATION = b"\x01\0\0\0"
_INITIATION_BYTES = 148
_MAC = slice(116, 132)
_SEARCHES_PER_SECOND = 200
_UNSENT_BYTES = 1 << 20


class PacketReceiver(Protocol):
    def receive(self, packet: bytes, reply: Callable[[bytes], None]) -> None: ...


class Switch(asyncio.DatagramProtocol):
    def __init__(self) -> None:
        self._mac_keys: dict[PacketReceiver, bytes] = {}
        self._tunnels: dict[Address, PacketReceiver] = {}
        self._senders: dict[PacketReceiver, Address] = {}
        self._searches = RateLimit(_SEARCHES_PER_SECOND)

    def add(self, tunnel: PacketReceiver, public_key: str) -> None:
        self._mac_keys[tunnel] = hashlib.blake2s(b"mac1----" + b64decode(public_key)).digest()

    def remove(self, tunnel: PacketReceiver) -> None:
        del self._mac_keys[tunnel]
        self._forget_sender(tunnel)

    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def datagram_received(self, data: bytes, addr: Address) -> None:
        tunnel = self._tunnels.get(addr)
        if len(data) == _INITIATION_BYTES and data.startswith(_INITIATION) and not self._is_for(tunnel, data):
            if not self._searches.allows("", time.monotonic()):
                return
            tunnel = next((one for one in self._mac_keys if self._is_for(one, data)), None)
            if tunnel is not None:
                self._forget_sender(tunnel)
                self._tunnels[addr], self._senders[tunnel] = tunnel, addr
        if tunnel is not None:
            tunnel.receive(data, lambda response: self._send(response, addr))

    def _is_for(self, tunnel: PacketReceiver | None, handshake: bytes) -> bool:
        if tunnel is None:
            return False
        mac = hashlib.blake2s(handshake[: _MAC.start], digest_size=16, key=self._mac_keys[tunnel])
        return mac.digest() == handshake[_MAC]

    def _forget_sender(self, tunnel: PacketReceiver) -> None:
        if (sender := self._senders.pop(tunnel, None)) is not None and self._tunnels.get(sender) is tunnel:
            del self._tunnels[sender]

    def _send(self, packet: bytes, address: Address) -> None:
        if not self._transport.is_closing() and self._transport.get_write_buffer_size() < _UNSENT_BYTES:
            self._transport.sendto(packet, address)
