"""Both clients' own HTTP, against answers that a proxy or a broken server may give."""

import asyncio
from contextlib import asynccontextmanager
from functools import partial

import pytest

from traforetto.client.transport.asyncio_runtime import AsyncioRuntime
from traforetto.client.transport.blocking_runtime import BlockingRuntime
from traforetto.client.transport.errors import TransportError
from traforetto.client.transport.runtime import Delivery, Request, finish

OK = b"HTTP/1.1 200 OK\r\n"


@pytest.fixture(params=[AsyncioRuntime, BlockingRuntime])
def answering(request):
    return partial(_answering, request.param())


@asynccontextmanager
async def _answering(runtime, answer, closes=True):
    """Gives a function that asks, and a list with one entry for each connection."""
    connections = []

    async def serve(reader, writer):
        connections.append(writer)
        while await reader.read(65536):
            for byte in answer if len(answer) < 1000 else [answer]:
                writer.write(byte if isinstance(byte, bytes) else bytes([byte]))
                await asyncio.sleep(0)
            if closes:
                return writer.close()

    async def ask(**asked):
        if isinstance(runtime, BlockingRuntime):
            return await asyncio.to_thread(finish, exchange(**asked))
        return await exchange(**asked)

    async def exchange(path="/", seconds=30, **headers):
        request = Request(
            "GET", origin + path, headers, None, {"connect": 30, "read": seconds}, None, Delivery()
        )
        async with runtime.exchange(request) as reply:
            return reply.status, b"".join([chunk async for chunk in reply.chunks])

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        origin = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        yield ask, connections
        for writer in connections:
            writer.close()
        if isinstance(runtime, BlockingRuntime):
            runtime.close_idle()


@pytest.mark.parametrize(
    ("answer", "closes"),
    [
        (OK + b"Content-Length: 2\r\n\r\nhi", False),
        (OK + b"Transfer-Encoding: chunked\r\n\r\n1\r\nh\r\n1\r\ni\r\n0\r\n\r\n", False),
        (b"HTTP/1.1 103 Hints\r\nLink: a\r\n\r\n" + OK + b"Content-Length: 2\r\n\r\nhi", False),
        (OK + b"Connection: close\r\nContent-Length: 2\r\n\r\nhi", True),
        (b"HTTP/1.0 200 OK\r\n\r\nhi", True),
    ],
)
async def test_each_framing_is_read_and_a_connection_is_kept_where_it_may_be(answering, answer, closes):
    async with answering(answer, closes) as (ask, connections):
        assert [await ask(), await ask()] == [(200, b"hi")] * 2
        assert len(connections) == (2 if closes else 1)


@pytest.mark.parametrize(
    "answer",
    [
        b"",
        b"SSH-2.0\r\n",
        OK + b"Content-Length: 3\r\n\r\nhi",
        OK + b"Transfer-Encoding: chunked\r\n\r\n1\r\nh\r\n",
    ],
)
async def test_an_answer_that_is_cut_or_no_http_is_an_error(answering, answer):
    async with answering(answer) as (ask, _):
        with pytest.raises(TransportError, check=lambda error: not error.timed_out):
            await ask()


async def test_silence_and_an_endless_head_end(answering):
    async with answering(b"", closes=False) as (ask, _):
        with pytest.raises(TransportError, check=lambda error: error.timed_out):
            await ask(seconds=0.05)
    async with answering(OK + b"A: " + b"a" * (2 << 20), closes=False) as (ask, _):
        with pytest.raises(TransportError, match="too long"):
            await ask()


@pytest.mark.parametrize("asked", [{"path": "/a b"}, {"path": "/\r\nb"}, {"token": "a\r\nother: b"}])
async def test_text_cannot_add_to_a_request(answering, asked):
    async with answering(OK + b"\r\n") as (ask, connections):
        with pytest.raises(TransportError, match="cannot be sent"):
            await ask(**asked)
        assert connections == []
