"""How responses reach the socket, and the bounds that rest on private parts of uvicorn and websockets."""

import asyncio
import json
import signal
import socket
from contextlib import asynccontextmanager, suppress
from unittest.mock import Mock

import pytest
from starlette.websockets import WebSocket
from websockets.asyncio.client import connect

from tests.harness import raw
from traforetto.common.api.limits import MIB
from traforetto.common.fairness.budgets import ClientBudget
from traforetto.common.http.serving.connection import _InnerTransport, connection_of
from traforetto.common.http.serving.server import listen, serving
from traforetto.common.settings import ServiceSettings

pytestmark = pytest.mark.quick


HEAD, LARGE = b"HTTP/1.1 200 OK\r\n\r\n", bytes(100_000)


def test_a_head_leaves_with_a_small_body_and_waits_for_no_late_one():
    async def writes_of(*pieces, close=False):
        written = []
        transport = _InnerTransport(Mock(is_closing=lambda: False, write=written.append), Mock())
        for piece in pieces:
            transport.write(piece)
        if close:
            transport.close()
        else:
            await asyncio.sleep(0)
        return list(written)

    assert asyncio.run(writes_of(HEAD, b"a", b"b")) == [HEAD + b"a", b"b"]
    assert asyncio.run(writes_of(HEAD, LARGE, HEAD, HEAD)) == [HEAD, LARGE, HEAD + HEAD]
    assert asyncio.run(writes_of(HEAD)) == asyncio.run(writes_of(HEAD, close=True)) == [HEAD]


class App:
    """Holds each HTTP request. On a socket it sends the length of the query, and then that of each message."""

    def __init__(self):
        self.budget, self.got_message = ClientBudget(), asyncio.Event()

    async def __call__(self, scope, receive, send):
        connection_of(scope).charge_to(self.budget, MIB, known=True)
        if scope["type"] == "http":
            while (await receive())["type"] != "http.disconnect":
                pass
            return
        websocket = WebSocket(scope, receive, send)
        await websocket.accept()
        await websocket.send_text(str(len(scope["query_string"])))
        async for message in websocket.iter_bytes():
            self.got_message.set()
            await websocket.send_text(str(len(message)))


@pytest.fixture
async def app():
    served, listener = App(), listen("127.0.0.1", 0)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
    served.port = listener.getsockname()[1]
    async with serving(served, listener, ServiceSettings()):
        yield served


@asynccontextmanager
async def connected(app, upgrade=False):
    reader, writer = await asyncio.open_connection(sock=raw.connect_to(f"http://127.0.0.1:{app.port}"))
    try:
        if upgrade:
            headers = "".join(f"{name}: {value}\r\n" for name, value in raw.UPGRADE.items())
            writer.write(f"GET / HTTP/1.1\r\nHost: here\r\n{headers}\r\n".encode())
            await reader.readuntil(b"\x81\x010")
        yield reader, writer
    finally:
        writer.transport.abort()


def frame(first_byte, data):
    return bytes([first_byte, 0x80 | len(data), 0, 0, 0, 0]) + data


async def until_closed(reader):
    """All that arrives before the server closes the connection."""
    with suppress(ConnectionError):
        return await asyncio.wait_for(reader.read(), 20)
    return b""


@pytest.mark.parametrize(
    ("sent", "status"),
    [(b"not HTTP\r\n\r\n", 400), (b"GET / HTTP/1.1\r\nA: " + b"x" * (128 * 1024 - 18), 431)],
    ids=["bad", "long"],
)
async def test_a_bad_or_endless_head_gets_an_error_in_json(app, sent, status):
    async with connected(app) as (reader, writer):
        writer.write(sent)
        head, _, body = (await until_closed(reader)).partition(b"\r\n\r\n")
    assert int(head[9:12]) == status and json.loads(body)["error"]["request_id"]


async def test_a_long_pipeline_of_requests_is_cut(app):
    async with connected(app) as (reader, writer):
        writer.write(b"GET / HTTP/1.1\r\nHost: here\r\n\r\n" * 100)
        assert await until_closed(reader) == b""


async def test_a_message_of_endless_fragments_is_cut(app):
    async with connected(app, upgrade=True) as (reader, writer):
        writer.write(frame(0x02, b"x") + frame(0x00, b"x") * 40_000)
        assert await until_closed(reader) == b""


async def test_pongs_do_not_pile_up_for_a_client_that_reads_none(app):
    async with connected(app, upgrade=True) as (reader, writer):
        writer.transport.pause_reading()
        writer.write(frame(0x89, bytes(125)) * 20_000 + frame(0x82, bytes(77)))
        await asyncio.wait_for(app.got_message.wait(), 20)
        writer.transport.resume_reading()
        received = b""
        while not received.endswith(b"\x81\x0277"):
            received += await asyncio.wait_for(reader.read(MIB), 20)
    assert 0 < len(received) < MIB


async def test_a_large_message_is_not_read_until_its_client_has_memory_for_it(app):
    async with connect(f"ws://127.0.0.1:{app.port}", proxy=None) as client:
        await client.recv()
        async with app.budget.messages[1]:
            sending = asyncio.create_task(client.send(bytes(15 * MIB)))
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(client.recv(), 0.5)
        await sending
        assert await client.recv() == str(15 * MIB)


async def test_a_sockets_url_may_be_long(app):
    async with connect(f"ws://127.0.0.1:{app.port}/?{'x' * 60_000}", proxy=None) as client:
        assert await client.recv() == "60000"


async def test_the_server_leaves_signals_to_its_command(app):
    async with connected(app, upgrade=True):
        assert "uvicorn" not in repr(signal.getsignal(signal.SIGTERM))
