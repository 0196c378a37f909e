"""Streams one HTTP request into a guest and its answer back."""

from collections.abc import Callable

import h11
from starlette.requests import ClientDisconnect, Request
from starlette.types import Send

from traforetto.common.fairness.pacing import Pacer
from traforetto.common.http.requests import body_chunks, client_left
from traforetto.common.tasks import first_to_end
from traforetto.worker.ports.guest_http import GuestHttp, requesting
from traforetto.worker.ports.headers import ProxyRequest
from traforetto.worker.ports.timeouts import stall_timeout
from traforetto.worker.ssh.pool import SshPool

_PIECES_BETWEEN_TURNS = 64


async def proxy_http(request: Request, send: Send, proxied: ProxyRequest, ssh: SshPool) -> None:
    headers = [*proxied.request_headers(), (b"connection", b"close")]
    if "transfer-encoding" in request.headers:
        headers.append((b"transfer-encoding", b"chunked"))
    elif "content-length" in request.headers:
        headers.append((b"content-length", b"%d" % int(request.headers["content-length"])))
    async with (
        stall_timeout(proxied.address.port, proxied.timeout_seconds) as progressed,
        requesting(ssh, proxied.address, request.method, headers) as guest,
    ):
        pacer = ssh.budget.pacer
        await first_to_end(
            pacer.metered(_download, guest, send, proxied, progressed, pacer),
            _upload(request, guest, progressed),
        )


async def _upload(request: Request, guest: GuestHttp, progressed: Callable[[], None]) -> None:
    async for chunk in body_chunks(request):
        # A server may answer without reading all of the body.
        if not await guest.send(h11.Data(chunk)):
            break
        progressed()
    else:
        await guest.send(h11.EndOfMessage())
    await client_left(request.receive)
    raise ClientDisconnect


async def _download(
    guest: GuestHttp, send: Send, proxied: ProxyRequest, progressed: Callable[[], None], pacer: Pacer
) -> None:
    head = await guest.head()
    headers = proxied.response_headers(head.headers)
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
