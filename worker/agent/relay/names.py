"""As much of DNS as the relay needs: reading one question, writing its response, and making up addresses."""

import socket
import struct
from typing import NamedTuple

from . import plan

FAILURE, NO_SUCH_NAME = 2, 3
_TTL_SECONDS = 5  # short, since the policy can change
_MAX_NAMES = 4096
_FIRST, _LAST = (int.from_bytes(socket.inet_aton(address)) for address in plan.SYNTHETIC)
_RESERVED = 256
_HOST_CHARACTERS = frozenset(b"abcdefghijklmnopqrstuvwxyz0123456789-_")


class DnsQuestion(NamedTuple):
    name: str | None  # None for one that no host could have
    kind: int
    packet: bytes  # up to the question's end

    @classmethod
    def parse(cls, packet: bytes) -> "DnsQuestion":
        """Parse a query, or raise ValueError."""
        labels, position = [], 12
        while position < min(len(packet), 12 + 255) and 0 < (length := packet[position]) < 64:
            labels.append(packet[position + 1 : position + 1 + length].lower())
            position += 1 + length
        if len(packet) < position + 5 or packet[position] or packet[2] & 0xF8 or packet[4:6] != b"\0\1":
            raise ValueError("not a plain question")
        plain = labels and all(_HOST_CHARACTERS.issuperset(label) for label in labels)
        kind = int.from_bytes(packet[position + 1 : position + 3])
        return cls(b".".join(labels).decode() if plain else None, kind, packet[: position + 5])

    def response(self, code: int, records: list[bytes], max_bytes: int) -> bytes:
        name_of_question = 0xC00C
        body = b"".join(
            struct.pack("!HHHIH", name_of_question, self.kind, 1, _TTL_SECONDS, len(data)) + data
            for data in records
        )
        truncated = len(self.packet) + len(body) > max_bytes
        flags = 0x8080 | (self.packet[2] & 1) << 8 | truncated << 9 | code
        head = struct.pack("!5H", flags, 1, 0 if truncated else len(records), 0, 0)
        return self.packet[:2] + head + self.packet[12:] + (b"" if truncated else body)


class SyntheticAddresses:
    """Makes up an address for each name, so that the worker gets the name when a program connects."""

    def __init__(self) -> None:
        self.names: dict[bytes, str] = {}
        self._addresses: dict[str, bytes] = {}
        self._count = 0

    def of(self, name: str) -> bytes:
        if (address := self._addresses.pop(name, None)) is None:
            address = (_FIRST + _RESERVED + self._count % (_LAST - _FIRST - _RESERVED)).to_bytes(4)
            self._count += 1
            self._addresses.pop(self.names.get(address, ""), None)
        self._addresses[name], self.names[address] = address, name
        if len(self._addresses) > _MAX_NAMES:
            del self.names[self._addresses.pop(next(iter(self._addresses)))]
        return address
