"""Sets up the kernel's rules that redirect a guest's DNS and TCP to its relay.

They are written as bytes, since a guest need not have `nft`, and its boot has no time to load a library.
The numbers are from linux/netfilter/nf_tables.h and linux/rtnetlink.h.
"""

import os
import socket
import struct
from contextlib import suppress

from . import plan

_ROUTE, _NETFILTER = 0, 12
_REQUEST, _ACKNOWLEDGE, _CREATE, _APPEND = 1, 4, 0x400, 0x800
_ERROR, _BATCH_BEGIN, _BATCH_END, _NEW_ADDRESS, _NEW_ROUTE = 2, 16, 17, 20, 24
_TABLES = 10
_NEW_TABLE, _NEW_CHAIN, _NEW_RULE = 0, 3, 6
_EQUAL, _AT_MOST, _AT_LEAST = 0, 3, 5
_IP_HEADER, _TRANSPORT_HEADER = 1, 2
_OUTPUT_HOOK, _BEFORE_ROUTING_AGAIN = 3, -100
_OUTGOING_INTERFACE = 5
_ACCEPT = 1
_NAME = b"traforetto\0"


def route_all_to_loopback() -> None:
    """Add a route to a guest with no interface, whose `connect` would fail before any rule saw it."""
    main_table, by_hand, host_scope, local = 254, 4, 254, 2
    route = struct.pack("8BI", socket.AF_INET, 0, 0, 0, main_table, by_hand, host_scope, local, 0)
    route += _field(4, struct.pack("I", 1)) + _field(7, socket.inet_aton("127.0.0.1"))  # interface, source
    _send(_ROUTE, _message(_NEW_ROUTE, _CREATE | _ACKNOWLEDGE, route))
    # Under AI_ADDRCONFIG, glibc looks up nothing of a family that has no address but 127.0.0.1 or ::1.
    for family, text in ((socket.AF_INET, "127.0.0.2"), (socket.AF_INET6, "fe80::1")):
        with suppress(OSError):
            packed = socket.inet_pton(family, text)
            address = struct.pack("4BI", family, 8 * len(packed), 0, host_scope, 1) + _field(2, packed)
            _send(_ROUTE, _message(_NEW_ADDRESS, _CREATE | _ACKNOWLEDGE, address))


def redirect(batch: bytes) -> None:
    _send(_NETFILTER, batch)


def rules_for(interface: int | None = None) -> bytes:
    """Build the batch for `redirect`. With an `interface`, it catches only what would leave by that."""
    leaving = b""
    if interface is not None:
        leaving = _step("meta", 1, _OUTGOING_INTERFACE) + _compare(_EQUAL, struct.pack("I", interface))
    accept = _step("immediate", 0, _field(2, _field(1, _ACCEPT)))
    rules = [_going_to("127.0.0.0", "127.255.255.255") + accept]
    for protocol in (socket.IPPROTO_UDP, socket.IPPROTO_TCP):
        to_dns = _load(_TRANSPORT_HEADER, 2, 2) + _compare(_EQUAL, struct.pack("!H", 53))
        rules.append(_carrying(protocol) + to_dns + _redirect_to(plan.DNS_PORT))
    for zone, first, last in plan.ZONE_RANGES:
        rules.append(
            _carrying(socket.IPPROTO_TCP) + _going_to(first, last) + _redirect_to(plan.ZONE_PORTS[zone])
        )

    def change(kind: int, fields: bytes, flags: int = 0) -> bytes:
        body = struct.pack("!BBH", socket.AF_INET, 0, 0) + _field(1, _NAME) + fields
        return _message(_TABLES << 8 | kind, _CREATE | flags, body)

    hook = _field(4, _field(1, _OUTPUT_HOOK) + _field(2, _BEFORE_ROUTING_AGAIN))
    subsystem = struct.pack("!BBH", 0, 0, _TABLES)
    return b"".join(
        [
            _message(_BATCH_BEGIN, 0, subsystem),
            change(_NEW_TABLE, b""),
            change(_NEW_CHAIN, _field(3, _NAME) + hook + _field(7, b"nat\0")),
            *(change(_NEW_RULE, _field(2, _NAME) + _field(4, leaving + rule), _APPEND) for rule in rules),
            change(_NEW_TABLE, b"", _ACKNOWLEDGE),  # changes nothing, and its response comes after any error
            _message(_BATCH_END, 0, subsystem),
        ]
    )


def _going_to(first: str, last: str) -> bytes:
    bounds = _compare(_AT_LEAST, socket.inet_aton(first)) + _compare(_AT_MOST, socket.inet_aton(last))
    return _load(_IP_HEADER, 16, 4) + bounds


def _carrying(protocol: int) -> bytes:
    return _load(_IP_HEADER, 9, 1) + _compare(_EQUAL, bytes([protocol]))


def _redirect_to(port: int) -> bytes:
    return _step("immediate", 1, _field(1, struct.pack("!H", port))) + _step("redir", 1)


def _load(header: int, offset: int, length: int) -> bytes:
    return _step("payload", 1, header, offset, length)


def _compare(how: int, value: bytes) -> bytes:
    return _step("cmp", 1, how, _field(1, value))


def _step(name: str, *values: int | bytes) -> bytes:
    """Encode one expression of a rule. Its values are numbered from 1, and the first is a register."""
    fields = b"".join(_field(number, value) for number, value in enumerate(values, 1))
    return _field(1, _field(1, name.encode() + b"\0") + _field(2, fields))


def _field(kind: int, value: int | bytes) -> bytes:
    data = struct.pack("!i", value) if isinstance(value, int) else value
    return struct.pack("HH", 4 + len(data), kind) + data + bytes(-len(data) % 4)


def _message(kind: int, flags: int, body: bytes) -> bytes:
    return struct.pack("IHHII", 16 + len(body), kind, _REQUEST | flags, 0, 0) + body


def _send(family: int, messages: bytes) -> None:
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, family) as kernel:
        kernel.send(messages)
        _, kind, _, _, _, code = struct.unpack_from("IHHIIi", kernel.recv(65536, socket.MSG_DONTWAIT))
    if kind == _ERROR and code:
        raise OSError(-code, os.strerror(-code))
