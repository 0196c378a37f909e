"""The least that an ASGI app can do to answer 307."""

from starlette.types import Receive, Scope, Send


async def app(scope: Scope, receive: Receive, send: Send) -> None:
    headers = [(b"location", b"http://127.0.0.1:1" + scope["raw_path"]), (b"content-length", b"0")]
    await send({"type": "http.response.start", "status": 307, "headers": headers})
    await send({"type": "http.response.body", "body": b""})
