"""The relay's sockets, which are opened at boot, while it has the privilege."""

import socket
import struct
from array import array

from . import plan

_ATTACH_FILTER = 26
# Classic BPF: a reset with the sequence number 0, which answers a connection's first packet, not from 127/8.
_REFUSALS_ONLY = (
    (0x30, 0, 0, 12),
    (0x15, 6, 0, 127),
    (0xB1, 0, 0, 0),
    (0x50, 0, 0, 13),
    (0x45, 0, 3, 4),
    (0x40, 0, 0, 4),
    (0x15, 0, 1, 0),
    (0x06, 0, 0, 128),
    (0x06, 0, 0, 0),
)


class Sockets:
    def __init__(self) -> None:
        self.datagrams = _bound(socket.SOCK_DGRAM, plan.DNS_PORT)
        self.dns = _bound(socket.SOCK_STREAM, plan.DNS_PORT)
        self.control = _bound(socket.SOCK_STREAM, plan.CONTROL_PORT)
        self.zones = {zone: _bound(socket.SOCK_STREAM, port) for zone, port in plan.ZONE_PORTS.items()}
        for listener in (self.dns, self.control, *(self.zones[zone] for zone in plan.OPEN_AT_BOOT)):
            listener.listen(plan.MAX_CONNECTIONS)
        self.refusals = socket.socket(
            socket.AF_INET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.IPPROTO_TCP
        )
        program = array("B", b"".join(struct.pack("HBBI", *step) for step in _REFUSALS_ONLY))
        header = struct.pack("HP", len(_REFUSALS_ONLY), program.buffer_info()[0])
        self.refusals.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, header)

    def all(self) -> list[socket.socket]:
        """List the sockets that can have something to read."""
        opened = [self.zones[zone] for zone in plan.OPEN_AT_BOOT]
        return [self.datagrams, self.dns, self.control, self.refusals, *opened]


def _bound(kind: int, port: int) -> socket.socket:
    end = socket.socket(socket.AF_INET, kind)
    end.setblocking(False)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # a zone reopens while old callers linger
    end.bind(("127.0.0.1", port))
    return end


def zone_of(address: str) -> str:
    packed = socket.inet_aton(address)
    return next(
        zone
        for zone, first, last in plan.ZONE_RANGES
        if socket.inet_aton(first) <= packed <= socket.inet_aton(last)
    )
