"""A client that does one legal thing as hard as it can, for a few seconds. It takes a URL, a habit and a level."""

import asyncio
import base64
import json
import socket
import struct
import sys
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

import aiohttp

from tests.harness.api import bearer
from traforetto.common.api.limits import KIB, MIB

SECONDS = 4
LEVELS = ("tenfold", "limit")
_UPGRADE = "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
_UPGRADE += "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n"
_LARGEST_TAGS = {f"{number:\x01>128}": "\x01" * 512 for number in range(64)}


class Greedy:
    """Each habit gives its sizes as a pair: ten times what is usual, and the documented limit."""

    def __init__(self, url: str, level: int, http: aiohttp.ClientSession) -> None:
        self.done: Counter[str] = Counter()
        self._url, self._level, self._http = url, level, http
        self._writers: list[asyncio.StreamWriter] = []

    async def requests(self) -> None:
        box = await self._create()
        await self._repeat(self._size(100, 2000), partial(self._ask, "GET", box))

    async def short_execs(self) -> None:
        box = await self._create()
        await self._repeat(self._size(40, 256), partial(self._run, box, "true"))

    async def stdin_bodies(self) -> None:
        stdin = base64.b64encode(bytes(self._size(10, 64) * MIB)).decode()
        await self._post_repeatedly(10, {"command": "wc -c", "stdin": stdin})

    async def long_commands(self) -> None:
        await self._post_repeatedly(10, {"command": ["true", *["word"] * self._size(1000, 150_000)]})

    async def large_env(self) -> None:
        env = {f"NAME{number}": "'" * self._size(100, 4000) for number in range(self._size(200, 1024))}
        await self._post_repeatedly(self._size(10, 256), {"command": "true", "env": env})

    async def bad_bodies(self) -> None:
        await self._post_repeatedly(10, {"command": [None] * self._size(200_000, 2_000_000)})

    async def half_sent_bodies(self) -> None:
        box, start = (
            await self._create(),
            b'{"command": "true", "stdin": "' + b"A" * self._size(48 * MIB, MIB),
        )
        headers = f"Content-Length: {96 * MIB}\r\n"
        await self._hold(self._size(10, 512), f"POST {box}/exec", headers, start)

    async def output_floods(self) -> None:
        box = await self._create()
        await asyncio.gather(*(self._run(box, "yes", wait=0) for _ in range(self._size(10, 256))))
        await asyncio.sleep(SECONDS)

    async def unread_sockets(self) -> None:
        for box in [await self._create(), await self._create()]:
            await self._hold(self._size(20, 256), f"GET {box}/exec/ws?command=yes", _UPGRADE)

    async def unread_frames(self) -> None:
        box = await self._create()
        exec_id = (await self._run(box, "head -c 8M /dev/zero"))["exec_id"]
        await self._hold(self._size(40, 512), f"GET {box}/exec/{exec_id}/frames")

    async def unread_downloads(self) -> None:
        box = await self._create()
        await self._run(box, "head -c 64M /dev/zero > file")
        await self._hold(self._size(40, 512), f"GET {box}/files?path=file")

    async def downloads(self) -> None:
        box = await self._create()
        await self._run(box, "head -c 64M /dev/zero > file")
        await self._repeat(self._size(40, 512), partial(self._ask, "GET", f"{box}/files?path=file"))

    async def uploads(self) -> None:
        box, content = await self._create(), bytes(self._size(10, 1) * MIB)
        await self._repeat(self._size(40, 256), partial(self._ask, "PUT", f"{box}/files?path=file", content))

    async def large_messages(self) -> None:
        box, data = await self._create(), b"A" * self._size(MIB, 16 * MIB - KIB)
        message = _frame(b'{"type": "stdin", "data": "%b"}' % data)
        line = f"GET {box}/exec/ws?command=sleep+60&interactive=true"
        await self._hold(self._size(40, 256), line, _UPGRADE, message * self._size(8, 2))

    async def tiny_messages(self) -> None:
        box, message = await self._create(), _frame(b'{"type":"stdin","data":"QQ=="}')
        line = f"GET {box}/exec/ws?command=cat+>/dev/null&interactive=true"
        await self._hold(self._size(10, 256), line, _UPGRADE, message * 200_000)

    async def logs(self) -> None:
        lines = self._size(100_000, 1_000_000)
        box = await self._create(command=f"seq {lines}")
        await self._ask("GET", f"{box}/logs?follow=true&tail=0")
        await self._repeat(
            self._size(10, 512), partial(self._ask, "GET", f"{box}/logs?tail={lines}&timestamps=true")
        )

    async def listings_and_stats(self) -> None:
        box = await self._create()
        await self._run(box, f"mkdir many; cd many; seq {self._size(10_000, 100_000)} | xargs touch")
        await asyncio.gather(
            self._repeat(10, partial(self._ask, "GET", f"{box}/files/list?path=many")),
            self._repeat(self._size(10, 500), partial(self._ask, "GET", f"{box}/stats")),
        )

    async def ports(self) -> None:
        box = await self._create(command="head -c 64M /dev/zero > file; python3 -m http.server 8000")
        await self._run(box, "until curl -sI localhost:8000/file; do sleep 0.1; done")
        await asyncio.gather(
            self._repeat(10, partial(self._ask, "GET", f"{box}/ports/8000/file")),
            self._hold(self._size(30, 500), f"GET {box}/ports/8000/file"),
        )

    async def lifecycles(self) -> None:
        tags = dict(list(_LARGEST_TAGS.items())[: self._size(20, 64)])

        async def cycle() -> None:
            box = await self._create(tags=tags, env={"LARGE": "x" * 100_000})
            for move in ("hibernate", "wake", "stop", "start"):
                await self._ask("POST", f"{box}/{move}")
            await self._ask("GET", f"{self._url}/sandboxes?limit=1000")
            await self._delete(box)

        await self._repeat(self._size(2, 6), cycle)

    async def disk(self) -> None:
        box = await self._create()
        await self._run(box, f"for n in $(seq {self._size(10, 100)}); do head -c 100M /dev/zero > $n; done")
        await self._ask("POST", f"{box}/fork")

    async def unfinished_heads(self) -> None:
        box = await self._create()
        await self._hold(self._size(400, 4000), f"GET {box}", "X-Long: " + "x" * 60 * KIB, finished=False)

    async def clear_up(self) -> None:
        for writer in self._writers:
            writer.transport.abort()
        async with self._http.get(f"{self._url}/sandboxes", headers=bearer("greedy")) as answer:
            for box in (await answer.json())["sandboxes"]:
                await self._delete(box["url"])

    def _size(self, tenfold: int, limit: int) -> int:
        return (tenfold, limit)[self._level]

    async def _ask(self, method: str, url: str, body: bytes | None = None) -> bytes:
        """Gives the start of the answer, and reads the rest into nothing."""
        start = b""
        async with self._http.request(method, url, data=body, headers=bearer("greedy")) as answer:
            self.done[str(answer.status)] += 1
            async for chunk in answer.content.iter_any():
                start += chunk if len(start) < 2 * MIB else b""
        return start

    async def _create(self, **fields: object) -> str:
        return str(
            json.loads(await self._ask("POST", f"{self._url}/sandboxes", json.dumps(fields).encode()))["url"]
        )

    async def _delete(self, box: str) -> None:
        await self._ask("DELETE", box)

    async def _run(self, box: str, command: str, wait: int = 60) -> Any:
        body = json.dumps({"command": command}).encode()
        return json.loads(await self._ask("POST", f"{box}/exec?wait={wait}", body))

    async def _post_repeatedly(self, at_once: int, fields: object) -> None:
        box, body = await self._create(), json.dumps(fields).encode()
        await self._repeat(at_once, partial(self._ask, "POST", f"{box}/exec?wait=60", body))

    async def _repeat(self, at_once: int, step: Callable[[], Awaitable[object]]) -> None:
        async def again() -> None:
            while True:
                with suppress(aiohttp.ClientError):  # a refused body may not be read to its end
                    await step()

        with suppress(TimeoutError):
            async with asyncio.timeout(SECONDS), asyncio.TaskGroup() as group:
                for _ in range(at_once):
                    group.create_task(again())

    async def _hold(
        self, count: int, line: str, headers: str = "", body: bytes = b"", finished: bool = True
    ) -> None:
        """Opens requests whose answers are never read."""
        method, url = line.split()
        _, _, address, path = url.split("/", 3)
        host, port = address.split(":")

        async def one() -> None:
            raw = socket.socket()
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * KIB)
            raw.setblocking(False)
            await asyncio.get_running_loop().sock_connect(raw, (host, int(port)))
            reader, writer = await asyncio.open_connection(sock=raw, limit=KIB)
            self._writers.append(writer)
            head = f"{method} /{path} HTTP/1.1\r\nHost: {address}\r\n"
            head += f"Authorization: {bearer('greedy')['Authorization']}\r\n{headers}"
            with suppress(ConnectionError):
                writer.write(head.encode() + b"\r\n" * finished)
                self.done["held"] += 1
                if headers == _UPGRADE:
                    await reader.readline()
                for start in range(0, len(body), 64 * KIB):
                    writer.write(body[start : start + 64 * KIB])
                    await writer.drain()
            await asyncio.sleep(SECONDS)

        await self._repeat(count, one)


def _frame(text: bytes) -> bytes:
    """A WebSocket text frame, whose mask of zeros leaves it as it is."""
    length = bytes([0x80 | len(text)]) if len(text) < 126 else b"\xff" + struct.pack("!Q", len(text))
    return b"\x81" + length + bytes(4) + text


HABITS = [name for name in vars(Greedy) if not name.startswith("_") and name != "clear_up"]


async def main(url: str, habit: str, level: str) -> None:
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as http:
        greedy = Greedy(url, LEVELS.index(level), http)
        print("ready", flush=True)
        try:
            await getattr(greedy, habit)()
        finally:
            await greedy.clear_up()
        print(json.dumps(greedy.done))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
