"""Small requests on a blocking socket. They fail as httpx's do."""

import select
import socket
import time
from collections.abc import Iterator

from traforetto.client.transport.errors import from_socket
from traforetto.client.transport.http1 import READ_BYTES, Origin, ResponseParser
from traforetto.client.transport.runtime import Request
from traforetto.client.transport.tls_and_proxy import KEEP_ALIVE_SECONDS

_FIRST_READ_BYTES = 32 * 1024  # a larger buffer would be mapped and unmapped for each request


class PlainConnection:
    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        self._socket: socket.socket | None = None
        self._good_until = 0.0

    @property
    def reusable(self) -> bool:
        return self._good_until > time.monotonic()

    def send(self, request: Request) -> tuple[ResponseParser, Iterator[bytes]]:
        encoded, answer = self._origin.encode(request), ResponseParser()
        sock = self._connected(request.timeouts["connect"])
        self._good_until = 0
        request.delivery.possible = True
        with from_socket():
            if sock.gettimeout() != request.timeouts["read"]:
                sock.settimeout(request.timeouts["read"])
            sock.sendall(encoded)
            while not answer.status:
                answer.feed(sock.recv(_FIRST_READ_BYTES))
        return answer, self._chunks(sock, answer)

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def _connected(self, seconds: float) -> socket.socket:
        if self._socket is None or not self.reusable or _was_closed(self._socket):
            self.close()
            _, host, port, trust = self._origin
            with from_socket(unsent=True):
                self._socket = socket.create_connection((host, port), seconds)
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if trust is not None:
                    self._socket = trust.wrap_socket(self._socket, server_hostname=host)
        return self._socket

    def _chunks(self, sock: socket.socket, answer: ResponseParser) -> Iterator[bytes]:
        while answer.body or not answer.whole:
            if answer.body:
                yield answer.take_body()
            else:
                with from_socket():
                    answer.feed(sock.recv(READ_BYTES))
        if answer.keeps_alive:
            self._good_until = time.monotonic() + KEEP_ALIVE_SECONDS


def _was_closed(sock: socket.socket) -> bool:
    """An idle connection has nothing else to read."""
    if not hasattr(select, "poll"):
        return bool(select.select([sock], [], [], 0)[0])
    poller = select.poll()
    poller.register(sock, select.POLLIN)
    return bool(poller.poll(0))
