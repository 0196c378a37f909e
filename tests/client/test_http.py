"""Both clients' own HTTP, against answers that a proxy or a broken server may give."""

import asyncio
import ssl
from contextlib import asynccontextmanager
from functools import partial

import pytest

from tests.harness.web import write_certificate
from traforetto.client.transport.asyncio_runtime import AsyncioRuntime
from traforetto.client.transport.blocking_runtime import BlockingRuntime
from traforetto.client.transport.http1 import Delivery, Request, TransportError, exchange
from traforetto.client.transport.runtime import finish
from traforetto.client.transport.tls_and_proxy import tls_context
from traforetto.errors import ConfigurationError

pytestmark = pytest.mark.quick


OK = b"HTTP/1.1 200 OK\r\n"


@pytest.fixture(params=[AsyncioRuntime, BlockingRuntime])
def runtime(request):
    yield (made := request.param())
    if isinstance(made, BlockingRuntime):
        made.close_idle()


@pytest.fixture
def answering(runtime):
    return partial(_answering, runtime)


async def fetch(runtime, url, content=None, seconds=30, ca_file=None, **headers):
    async def send():
        request = Request("PUT" if content else "GET", url, headers, content, seconds, ca_file, Delivery())
        async with exchange(runtime, request) as response:
            return response.status, b"".join([chunk async for chunk in response.chunks])

    return await (asyncio.to_thread(finish, send()) if isinstance(runtime, BlockingRuntime) else send())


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

    def ask(path="/", **options):
        return fetch(runtime, origin + path, **options)

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        origin = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        yield ask, connections
        for writer in connections:
            writer.close()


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


@asynccontextmanager
async def serving(handle, context=None):
    """Gives the port of a server that calls `handle` for each connection."""

    async def serve(reader, writer):
        try:
            await handle(reader, writer)
        finally:
            writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0, ssl=context) as server:
        yield server.sockets[0].getsockname()[1]


async def pieces(*each):
    for piece in each:
        if isinstance(piece, Exception):
            raise piece
        yield piece


async def test_a_streamed_body_is_chunked_and_an_empty_piece_does_not_end_it(runtime):
    async def echo(reader, writer):
        writer.write(b"HTTP/1.0 200 OK\r\n\r\n" + await reader.readuntil(b"\r\n0\r\n\r\n"))

    async with serving(echo) as port:
        _, sent = await fetch(runtime, f"http://127.0.0.1:{port}/", pieces(b"a" * 10, b"", b"b"))
    assert sent.endswith(b"transfer-encoding: chunked\r\n\r\na\r\naaaaaaaaaa\r\n1\r\nb\r\n0\r\n\r\n")


async def test_an_error_of_the_bodys_source_is_the_callers_own(runtime):
    async with serving(lambda reader, writer: reader.read()) as port:
        with pytest.raises(FileNotFoundError):
            await fetch(runtime, f"http://127.0.0.1:{port}/", pieces(b"a", FileNotFoundError()))


async def test_a_response_that_cuts_an_upload_short_is_read(runtime):
    async def refuse(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno")
        await asyncio.sleep(0.1)

    async with serving(refuse) as port:
        assert await fetch(runtime, f"http://127.0.0.1:{port}/", bytes(64 << 20)) == (413, b"no")


async def test_an_upload_that_nobody_reads_times_out(runtime):
    done = asyncio.Event()
    async with serving(lambda reader, writer: done.wait()) as port:
        with pytest.raises(TransportError, check=lambda error: error.timed_out):
            await fetch(runtime, f"http://127.0.0.1:{port}/", bytes(64 << 20), seconds=0.2)
        done.set()


@pytest.fixture
def tls(tmp_path, monkeypatch):
    """A server's context for 127.0.0.1, which the client trusts."""
    write_certificate(tmp_path)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(tmp_path / "chain.pem", tmp_path / "key.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "chain.pem"))
    tls_context.cache_clear()
    yield context
    tls_context.cache_clear()


@pytest.mark.parametrize("proxy_scheme", ["http", "https"])
@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_a_proxy_gets_the_login_and_the_service_does_not(
    runtime, tls, monkeypatch, scheme, proxy_scheme
):
    heads, body = [], bytes(range(256)) * 4096

    async def proxy_and_service(reader, writer):
        heads.append(await reader.readuntil(b"\r\n\r\n"))
        if scheme == "https":
            writer.write(OK + b"\r\n")
            await writer.start_tls(tls)
            heads.append(await reader.readuntil(b"\r\n\r\n"))
        writer.write(OK + b"Content-Length: %d\r\n\r\n" % len(body) + await reader.readexactly(len(body)))
        await writer.drain()

    async with serving(proxy_and_service, tls if proxy_scheme == "https" else None) as port:
        proxy = f"{proxy_scheme}://ada:p%40ss@127.0.0.1:{port}"
        monkeypatch.setattr("traforetto.client.transport.http1.proxy_for", lambda url: proxy)
        assert await fetch(runtime, f"{scheme}://127.0.0.1:{port}/a?b", body) == (200, body)
    asked = (
        [f"PUT http://127.0.0.1:{port}/a?b"]
        if scheme == "http"
        else [f"CONNECT 127.0.0.1:{port}", "PUT /a?b"]
    )
    assert [head.decode().partition(" HTTP/")[0] for head in heads] == asked
    assert [b"proxy-authorization: Basic YWRhOnBAc3M=" in head for head in heads] == [True, False][
        : len(heads)
    ]


async def test_a_proxy_that_refuses_or_is_of_another_kind_is_named(runtime, tls, monkeypatch):
    async def refuse(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 407 Login\r\nContent-Length: 0\r\n\r\n")

    async with serving(refuse) as port:
        monkeypatch.setenv("no_proxy", "")
        monkeypatch.setenv("https_proxy", f"127.0.0.1:{port}")
        with pytest.raises(TransportError, match=r"proxy.*407", check=lambda error: error.unsent):
            await fetch(runtime, "https://service.invalid/")
        monkeypatch.setenv("https_proxy", f"socks5://ada:secret@127.0.0.1:{port}")
        with pytest.raises(ConfigurationError, match="proxy", check=lambda error: "secret" not in str(error)):
            await fetch(runtime, "https://service.invalid/")


async def test_a_certificate_that_is_not_trusted_is_refused(runtime, tls, tmp_path):
    (other := tmp_path / "other").mkdir()
    write_certificate(other)
    async with serving(lambda reader, writer: reader.read(), tls) as port:
        with pytest.raises(
            TransportError, match="CERTIFICATE_VERIFY_FAILED", check=lambda error: error.unsent
        ):
            await fetch(runtime, f"https://127.0.0.1:{port}/", ca_file=str(other / "chain.pem"))
