"""Takes what the kernel has redirected, and asks the worker's proxy for it."""

import asyncio
import socket
import struct
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from . import plan
from .names import FAILURE, NO_SUCH_NAME, DnsQuestion, SyntheticAddresses
from .sockets import Sockets, door_for

_ORIGINAL_DESTINATION = 80
_STEP_BYTES = 64 * 1024
_ANSWER_BYTES = 60_000
_DATAGRAM_BYTES = 512
_ASK_SECONDS = 40
_WORKER_AWAY_SECONDS = 10  # enough for it to restart
_MAX_WAITING = 1024
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)

Work = Coroutine[Any, Any, None]


class Relay:
    def __init__(self, sockets: Sockets) -> None:
        self._loop = asyncio.get_running_loop()
        self._sockets = sockets
        self._made_up = SyntheticAddresses()
        self._open: set[str] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._connections = asyncio.Semaphore(plan.MAX_CONNECTIONS)
        self._look_ups = asyncio.Semaphore(plan.MAX_LOOK_UPS)
        self._loop.add_reader(sockets.datagrams, self._take_datagram)
        self._loop.add_reader(sockets.refusals, self._take_refusal)
        self._loop.add_reader(sockets.dns, self._accept, sockets.dns, self._answer_stream)
        self._loop.add_reader(sockets.control, self._accept, sockets.control, self._obey)
        self._set_doors(set(plan.OPEN_AT_BOOT))

    def _set_doors(self, wanted: set[str]) -> None:
        for door, listener in self._sockets.doors.items():
            with suppress(OSError):
                if door in wanted:
                    listener.listen(plan.MAX_CONNECTIONS)
                    self._loop.add_reader(listener, self._accept, listener, self._carry)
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

    async def _obey(self, caller: socket.socket) -> None:
        if (line := await self._loop.sock_recv(caller, 1024)).endswith(b"\n"):
            self._set_doors(set(line.decode().split()))
            await self._loop.sock_sendall(caller, b"\n")

    async def _carry(self, caller: socket.socket) -> None:
        port, address = struct.unpack_from(
            "!2xH4s", caller.getsockopt(socket.SOL_IP, _ORIGINAL_DESTINATION, 16)
        )
        host = self._made_up.names.get(address) or socket.inet_ntoa(address)
        caller.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        async with self._connections:
            with await self._ask("CONNECT", host, port) as proxy:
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
                with await self._ask("REFUSED", address, port) as proxy:
                    await self._read_head(proxy)

        with suppress(OSError):
            packet = self._sockets.refusals.recv(128)
            address, start = socket.inet_ntoa(packet[12:16]), (packet[0] & 15) * 4
            if door_for(address) not in self._open and not self._look_ups.locked():
                host = self._made_up.names.get(packet[12:16], address)
                self._spawn(report(host, int.from_bytes(packet[start : start + 2])))

    def _take_datagram(self) -> None:
        async def answer(packet: bytes, asker: Any) -> None:
            self._sockets.datagrams.sendto(await self._answer(packet, _DATAGRAM_BYTES), asker)

        with suppress(OSError):
            packet, asker = self._sockets.datagrams.recvfrom(_DATAGRAM_BYTES)
            if len(self._tasks) < _MAX_WAITING:
                self._spawn(answer(packet, asker))

    async def _answer_stream(self, caller: socket.socket) -> None:
        unread = b""
        while data := await self._loop.sock_recv(caller, _STEP_BYTES):
            unread += data
            while len(unread) >= (end := 2 + int.from_bytes(unread[:2])):
                answer, unread = await self._answer(unread[2:end], _ANSWER_BYTES), unread[end:]
                await self._loop.sock_sendall(caller, len(answer).to_bytes(2) + answer)

    async def _answer(self, packet: bytes, most_bytes: int) -> bytes:
        question = DnsQuestion.parse(packet)
        if question.name is None:
            return question.answer(NO_SUCH_NAME, [], most_bytes)
        if question.kind not in plan.RECORD_TYPES:
            return question.answer(0, [], most_bytes)
        status = 0
        with suppress(OSError, ValueError):
            async with self._look_ups:
                with await self._ask("RESOLVE", question.name, question.kind) as proxy:
                    found, body = await self._read_head(proxy)
                    while len(body) < 2 * _ANSWER_BYTES and (
                        more := await self._loop.sock_recv(proxy, _STEP_BYTES)
                    ):
                        body += more
                    status = found
        if status != 200:
            return question.answer(NO_SUCH_NAME if status // 100 == 4 else FAILURE, [], most_bytes)
        records = [
            self._made_up.of(question.name) if word == "*" else bytes.fromhex(word)
            for word in body.decode().split()
        ]
        return question.answer(0, records, most_bytes)

    async def _ask(self, verb: str, host: str, number: int) -> socket.socket:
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
        """Its status, and what came behind it."""
        said = b""
        async with asyncio.timeout(_ASK_SECONDS):
            while b"\r\n\r\n" not in said:
                if len(said) > _STEP_BYTES or not (more := await self._loop.sock_recv(proxy, _STEP_BYTES)):
                    raise ValueError("the proxy did not answer")
                said += more
        return int(said[9:12]), said.partition(b"\r\n\r\n")[2]
