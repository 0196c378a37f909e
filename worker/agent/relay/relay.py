"""The relay's event loop: passes the connections and DNS queries that the kernel redirects to the proxy."""

import asyncio
import socket
import struct
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from . import plan
from .names import FAILURE, NO_SUCH_NAME, DnsQuestion, SyntheticAddresses
from .sockets import Sockets, zone_of

_ORIGINAL_DESTINATION = 80
_STEP_BYTES = 64 * 1024
_RESPONSE_BYTES = 60_000
_DATAGRAM_BYTES = 512
_REQUEST_SECONDS = 40
_WORKER_AWAY_SECONDS = 10  # enough for it to restart
_MAX_WAITING = 1024
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)

Work = Coroutine[Any, Any, None]


class Relay:
    def __init__(self, sockets: Sockets) -> None:
        self._loop = asyncio.get_running_loop()
        self._sockets = sockets
        self._synthetic = SyntheticAddresses()
        self._open: set[str] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._connections = asyncio.Semaphore(plan.MAX_CONNECTIONS)
        self._look_ups = asyncio.Semaphore(plan.MAX_LOOK_UPS)
        self._loop.add_reader(sockets.datagrams, self._take_datagram)
        self._loop.add_reader(sockets.refusals, self._take_refusal)
        self._loop.add_reader(sockets.dns, self._accept, sockets.dns, self._serve_dns_stream)
        self._loop.add_reader(sockets.control, self._accept, sockets.control, self._apply_control)
        self._open_zones(set(plan.OPEN_AT_BOOT))

    def _open_zones(self, wanted: set[str]) -> None:
        for zone, listener in self._sockets.zones.items():
            with suppress(OSError):
                if zone in wanted:
                    listener.listen(plan.MAX_CONNECTIONS)
                    self._loop.add_reader(listener, self._accept, listener, self._forward)
                elif self._loop.remove_reader(listener):
                    listener.shutdown(socket.SHUT_RD)  # it stops listening, and keeps its port
        self._open = wanted

    def _spawn(self, work: Work) -> asyncio.Task[None]:
        async def quietly() -> None:
            with suppress(OSError, ValueError):
                await work

        self._tasks.add(task := self._loop.create_task(quietly()))
        task.add_done_callback(self._tasks.discard)
        return task

    def _accept(self, listener: socket.socket, serve: Callable[[socket.socket], Work]) -> None:
        with suppress(OSError):
            caller = listener.accept()[0]
            caller.setblocking(False)
            if len(self._tasks) >= _MAX_WAITING and listener is not self._sockets.control:
                return caller.close()
            self._spawn(serve(caller)).add_done_callback(lambda _: caller.close())
        return None

    async def _apply_control(self, caller: socket.socket) -> None:
        if (line := await self._loop.sock_recv(caller, 1024)).endswith(b"\n"):
            self._open_zones(set(line.decode().split()))
            await self._loop.sock_sendall(caller, b"\n")

    async def _forward(self, caller: socket.socket) -> None:
        port, address = struct.unpack_from(
            "!2xH4s", caller.getsockopt(socket.SOL_IP, _ORIGINAL_DESTINATION, 16)
        )
        host = self._synthetic.names.get(address) or socket.inet_ntoa(address)
        caller.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        async with self._connections:
            with await self._request("CONNECT", host, port) as proxy:
                status, early = await self._read_head(proxy)
                if status != 200:
                    return
                await self._loop.sock_sendall(caller, early)
                for end in (caller, proxy):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                with suppress(ExceptionGroup):
                    async with asyncio.TaskGroup() as both:
                        both.create_task(self._pump(caller, proxy))
                        both.create_task(self._pump(proxy, caller))
                    caller.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, bytes(len(_RESET_ON_CLOSE)))

    async def _pump(self, source: socket.socket, target: socket.socket) -> None:
        while data := await self._loop.sock_recv(source, _STEP_BYTES):
            try:
                await self._loop.sock_sendall(target, data)
            except OSError:
                return  # what the other end said before it went still has to be read
            await asyncio.sleep(0)  # neither call waits while there is data, and commands share this loop
        with suppress(OSError):
            target.shutdown(socket.SHUT_WR)

    def _take_refusal(self) -> None:
        async def report(address: str, port: int) -> None:
            async with self._look_ups:
                with await self._request("REFUSED", address, port) as proxy:
                    await self._read_head(proxy)

        with suppress(OSError):
            packet = self._sockets.refusals.recv(128)
            address, start = socket.inet_ntoa(packet[12:16]), (packet[0] & 15) * 4
            if zone_of(address) not in self._open and not self._look_ups.locked():
                host = self._synthetic.names.get(packet[12:16], address)
                self._spawn(report(host, int.from_bytes(packet[start : start + 2])))

    def _take_datagram(self) -> None:
        async def respond(packet: bytes, sender: Any) -> None:
            self._sockets.datagrams.sendto(await self._resolve(packet, _DATAGRAM_BYTES), sender)

        with suppress(OSError):
            packet, sender = self._sockets.datagrams.recvfrom(_DATAGRAM_BYTES)
            if len(self._tasks) < _MAX_WAITING:
                self._spawn(respond(packet, sender))

    async def _serve_dns_stream(self, caller: socket.socket) -> None:
        unread = b""
        while data := await self._loop.sock_recv(caller, _STEP_BYTES):
            unread += data
            while len(unread) >= (end := 2 + int.from_bytes(unread[:2])):
                response, unread = await self._resolve(unread[2:end], _RESPONSE_BYTES), unread[end:]
                await self._loop.sock_sendall(caller, len(response).to_bytes(2) + response)

    async def _resolve(self, packet: bytes, max_bytes: int) -> bytes:
        question = DnsQuestion.parse(packet)
        if question.name is None:
            return question.response(NO_SUCH_NAME, [], max_bytes)
        if question.kind not in plan.RECORD_TYPES:
            return question.response(0, [], max_bytes)
        status = 0
        with suppress(OSError, ValueError):
            async with self._look_ups:
                with await self._request("RESOLVE", question.name, question.kind) as proxy:
                    found, body = await self._read_head(proxy)
                    while len(body) < 2 * _RESPONSE_BYTES and (
                        more := await self._loop.sock_recv(proxy, _STEP_BYTES)
                    ):
                        body += more
                    status = found
        if status != 200:
            return question.response(NO_SUCH_NAME if status // 100 == 4 else FAILURE, [], max_bytes)
        records = [
            self._synthetic.of(question.name) if word == "*" else bytes.fromhex(word)
            for word in body.decode().split()
        ]
        return question.response(0, records, max_bytes)

    async def _request(self, verb: str, host: str, number: int) -> socket.socket:
        deadline = self._loop.time() + _WORKER_AWAY_SECONDS
        while True:
            proxy = socket.socket()
            try:
                proxy.setblocking(False)
                await self._loop.sock_connect(proxy, ("127.0.0.1", plan.PROXY_PORT))
                await self._loop.sock_sendall(proxy, f"{verb} {host}:{number} HTTP/1.1\r\n\r\n".encode())
                return proxy
            except OSError:
                proxy.close()
                if self._loop.time() > deadline:
                    raise
            await asyncio.sleep(0.2)

    async def _read_head(self, proxy: socket.socket) -> tuple[int, bytes]:
        """Read the proxy's response head. Return its status, and the bytes that came behind it."""
        head = b""
        async with asyncio.timeout(_REQUEST_SECONDS):
            while b"\r\n\r\n" not in head:
                if len(head) > _STEP_BYTES or not (more := await self._loop.sock_recv(proxy, _STEP_BYTES)):
                    raise ValueError("the proxy did not answer")
                head += more
        return int(head[9:12]), head.partition(b"\r\n\r\n")[2]
