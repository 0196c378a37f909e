"""Joins a client's WebSocket to one that a server in the guest accepts."""

from contextlib import suppress
from functools import partial

from starlette.websockets import WebSocket
from websockets.frames import DATA_OPCODES, EXTERNAL_CLOSE_CODES, CloseCode, Frame, Opcode
from websockets.protocol import Protocol, Side, State
from websockets.utils import accept_key, generate_key

from traforetto.common.api import limits
from traforetto.common.auth.authenticator import SUBPROTOCOL, TOKEN_SUBPROTOCOL_PREFIX
from traforetto.common.fairness.budgets import ClientBudget, MessageAllowance
from traforetto.common.http.proxy import upstream
from traforetto.common.http.proxy.headers import headers_for_client
from traforetto.common.http.proxy.upstream import ProxyRequest, Upstream, bad_response, stall_timeout
from traforetto.common.http.responses import Headers, send_plain
from traforetto.common.http.serving.connection import connection_of
from traforetto.common.http.sockets import accepted_subprotocol, closing_with_reason
from traforetto.common.tasks import first_to_end

_REJECTION_BYTES = 64 * limits.KIB
_PARSE_BYTES = 16 * limits.KIB  # at a time, since a flood of tiny frames must not hold the event loop


async def forward_socket(
    websocket: WebSocket, proxied: ProxyRequest, dial: upstream.Dial, budget: ClientBudget
) -> None:
    port, key = proxied.port, generate_key()
    offered = [
        name
        for name in websocket.scope["subprotocols"]
        if name != SUBPROTOCOL and not name.startswith(TOKEN_SUBPROTOCOL_PREFIX)
    ]
    headers = [
        (b"connection", b"Upgrade"),
        (b"upgrade", b"websocket"),
        (b"sec-websocket-version", b"13"),
        (b"sec-websocket-key", key.encode()),
    ]
    if offered:
        headers.append((b"sec-websocket-protocol", ", ".join(offered).encode()))
    async with upstream.requesting(dial, proxied, "GET", headers) as guest:
        async with stall_timeout(port, proxied.timeout_seconds):
            head = await guest.head()
            passed = proxied.rewrite_response(headers_for_client(head.headers))
            if head.status_code != 101:
                await _pass_rejection(websocket, guest, head.status_code, passed)
                return
        received = {name: value.decode("latin-1") for name, value in head.headers}
        chosen = received.get(b"sec-websocket-protocol")
        if received.get(b"sec-websocket-accept") != accept_key(key) or chosen not in (None, *offered):
            raise bad_response(port, "sent a faulty WebSocket handshake")
        cookies = [header for header in passed if header[0] == b"set-cookie"]
        await websocket.accept(chosen or accepted_subprotocol(websocket), cookies)
        relay = _Relay(websocket, guest.stream, proxied, budget)
        async with closing_with_reason(websocket):
            await first_to_end(budget.pacer.metered(relay.from_guest, guest.unread), relay.to_guest())
            await relay.close()


async def _pass_rejection(websocket: WebSocket, guest: Upstream, status: int, given: Headers) -> None:
    headers = dict(given)  # uvicorn takes each name only once here
    headers.pop(b"content-length", None)
    body = bytearray()
    while len(body) < _REJECTION_BYTES and (piece := await guest.body()) is not None:
        body += piece
    await send_plain(
        websocket.scope, websocket.send, status, [*headers.items()], bytes(body[:_REJECTION_BYTES])
    )


class _Relay:
    """Passes whole messages both ways, within the client's memory budget."""

    def __init__(
        self, websocket: WebSocket, stream: upstream.ByteStream, proxied: ProxyRequest, budget: ClientBudget
    ) -> None:
        self._websocket = websocket
        self._budget = budget
        self._stream = stream
        self._port = proxied.port
        self._stall_timeout = partial(stall_timeout, proxied.port, proxied.timeout_seconds)
        self._guest = Protocol(Side.CLIENT, state=State.OPEN, max_size=limits.WEBSOCKET_FRAME_BYTES)

    async def to_guest(self) -> None:
        while (message := await self._websocket.receive())["type"] == "websocket.receive":
            if self._guest.state is not State.OPEN:
                continue
            if message.get("text") is None:
                self._guest.send_binary(message.pop("bytes"))
            else:
                self._guest.send_text(message.pop("text").encode())
            await self._flush()
        if self._guest.state is State.OPEN:
            self._guest.send_close(_sendable(message["code"]), message.get("reason") or "")

    async def from_guest(self, data: bytes) -> None:
        guest, message, is_text, unframed_bytes = self._guest, bytearray(), False, 0
        allowance = MessageAllowance(self._budget)
        try:
            while True:
                guest.receive_data(data)
                unframed_bytes += len(data)
                for frame in guest.events_received():
                    unframed_bytes = 0
                    if isinstance(frame, Frame) and frame.opcode in DATA_OPCODES:
                        is_text = is_text if frame.opcode is Opcode.CONT else frame.opcode is Opcode.TEXT
                        message += frame.data
                        if frame.fin:
                            await self._deliver(message, is_text)
                            message = bytearray()
                            allowance.release()
                if guest.close_rcvd is not None:
                    return
                if guest.parser_exc is not None:
                    raise bad_response(self._port, "sent a faulty or oversized frame")
                await self._flush()
                await allowance.grow(len(message) + unframed_bytes)
                await self._budget.pacer.next_step()
                if not (data := await self._stream.read(_PARSE_BYTES)):
                    raise bad_response(self._port, "broke off")
        finally:
            allowance.release()

    async def close(self) -> None:
        """Pass on the close of whichever side began it."""
        if (close := self._guest.close_rcvd) is not None:
            with suppress(RuntimeError):
                async with self._stall_timeout():
                    await self._websocket.close(_sendable(close.code), close.reason)
        await self._flush()
        async with self._stall_timeout():
            await self._stream.finish()

    async def _deliver(self, message: bytearray, is_text: bool) -> None:
        try:
            text = message.decode() if is_text else None
        except UnicodeDecodeError:
            raise bad_response(self._port, "sent text that is not UTF-8") from None
        async with self._stall_timeout():
            if text is None:
                await self._websocket.send_bytes(bytes(message))
            else:
                await self._websocket.send_text(text)
            await connection_of(self._websocket.scope).drained()

    async def _flush(self) -> None:
        if data := b"".join(self._guest.data_to_send()):
            async with self._stall_timeout():
                await self._stream.write(data)


def _sendable(code: int) -> int:
    """A close code that may go on the wire. Some codes only report that none was sent."""
    return code if code in EXTERNAL_CLOSE_CODES or 3000 <= code < 5000 else CloseCode.NORMAL_CLOSURE
