"""The proxy's entry point, which streams one HTTP request into a guest and the response back."""

from collections.abc import Callable

import h11
from starlette.requests import ClientDisconnect, Request
from starlette.types import Receive, Scope, Send
from starlette.websockets import WebSocket

from traforetto.common.fairness.budgets import ClientBudget
from traforetto.common.fairness.pacing import Pacer
from traforetto.common.http.proxy.headers import headers_for_client
from traforetto.common.http.proxy.upstream import Dial, ProxyRequest, Upstream, requesting, stall_timeout
from traforetto.common.http.proxy.websocket import forward_socket
from traforetto.common.http.requests import body_chunks, client_left
from traforetto.common.tasks import first_to_end

_PIECES_BETWEEN_TURNS = 64


async def forward(
    scope: Scope, receive: Receive, send: Send, proxied: ProxyRequest, dial: Dial, budget: ClientBudget
) -> None:
    """Serve an HTTP request or a WebSocket from the server that `dial` connects to."""
    if scope["type"] == "websocket":
        await forward_socket(WebSocket(scope, receive, send), proxied, dial, budget)
        return
    request, headers = Request(scope, receive), [(b"connection", b"close")]
    if "transfer-encoding" in request.headers:
        headers.append((b"transfer-encoding", b"chunked"))
    elif "content-length" in request.headers:
        headers.append((b"content-length", b"%d" % int(request.headers["content-length"])))
    async with (
        stall_timeout(proxied.port, proxied.timeout_seconds) as progressed,
        requesting(dial, proxied, request.method, headers) as guest,
    ):
        await first_to_end(
            budget.pacer.metered(_download, guest, send, proxied, progressed, budget.pacer),
            _upload(request, guest, progressed),
        )


async def _upload(request: Request, guest: Upstream, progressed: Callable[[], None]) -> None:
    async for chunk in body_chunks(request):
        # A server may respond without reading all of the body.
        if not await guest.send(h11.Data(chunk)):
            break
        progressed()
    else:
        await guest.send(h11.EndOfMessage())
    await client_left(request.receive)
    raise ClientDisconnect


async def _download(
    guest: Upstream, send: Send, proxied: ProxyRequest, progressed: Callable[[], None], pacer: Pacer
) -> None:
    head = await guest.head()
    headers = proxied.rewrite_response(headers_for_client(head.headers))
    # With no body, or a chunked one, uvicorn would hold the response to a length that it does not have.
    if head.status_code in (204, 304) or any(name == b"transfer-encoding" for name, _ in head.headers):
        headers = [header for header in headers if header[0] != b"content-length"]
    await send({"type": "http.response.start", "status": head.status_code, "headers": headers})
    progressed()
    pieces = 0
    while (piece := await guest.body()) is not None:
        await send({"type": "http.response.body", "body": piece, "more_body": True})
        progressed()
        # A buffer full of tiny chunks would otherwise hold the event loop.
        if (pieces := pieces + 1) % _PIECES_BETWEEN_TURNS == 0:
            await pacer.next_step()
    await send({"type": "http.response.body"})
