"""One HTTP/1.1 exchange with a server in a guest, whose answer may be anything."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import h11

from traforetto.common.api.errors import ApiError, invalid_request
from traforetto.common.api.limits import KIB
from traforetto.common.http.responses import Headers
from traforetto.worker.ports.address import PortAddress
from traforetto.worker.ssh.pipe import Pipe, dial
from traforetto.worker.ssh.pool import SshPool

_HEAD_BYTES = 64 * KIB
_MAX_INTERIM_ANSWERS = 16


def bad_answer(port: int, fault: str) -> ApiError:
    message = f"the server on port {port} {fault}; for anything but plain HTTP use traforetto forward"
    return ApiError("bad_port_answer", message, port=port)


class GuestHttp:
    def __init__(self, pipe: Pipe, port: int) -> None:
        self.pipe = pipe
        self._port = port
        self._http = h11.Connection(h11.CLIENT, max_incomplete_event_size=_HEAD_BYTES)

    async def send(self, event: h11.Event) -> bool:
        """False if the server no longer reads."""
        return await self.pipe.write(self._http.send(event) or b"")

    async def head(self) -> h11.Response | h11.InformationalResponse:
        """The final head, or the one that switches protocols."""
        for _ in range(_MAX_INTERIM_ANSWERS):
            head = await self._next_event()
            if not isinstance(head, h11.Response | h11.InformationalResponse) or head.status_code > 599:
                break
            if sum(len(name) + len(value) + 4 for name, value in head.headers) > _HEAD_BYTES:
                raise self._oversized()
            if head.status_code == 101 or head.status_code >= 200:
                return head
        raise bad_answer(self._port, "did not answer in HTTP")

    async def body(self) -> bytes | None:
        """The next piece, or None at the end."""
        event = await self._next_event()
        return bytes(event.data) if isinstance(event, h11.Data) else None

    @property
    def unread(self) -> bytes:
        """What came after the head that switched protocols."""
        return self._http.trailing_data[0]

    async def _next_event(self) -> object:
        try:
            while (event := self._http.next_event()) is h11.NEED_DATA:
                self._http.receive_data(await self.pipe.read())
        except h11.RemoteProtocolError as error:
            if error.error_status_hint == 431:
                raise self._oversized() from None
            raise bad_answer(self._port, "broke off, or did not answer in HTTP") from None
        return event

    def _oversized(self) -> ApiError:
        return bad_answer(self._port, f"sent over {_HEAD_BYTES:,} bytes of headers")


@asynccontextmanager
async def requesting(
    ssh: SshPool, address: PortAddress, method: str, headers: Headers
) -> AsyncIterator[GuestHttp]:
    """Connects and sends the head."""
    try:
        head = h11.Request(method=method, target=address.target, headers=headers)
    except h11.LocalProtocolError:
        raise invalid_request("the request has a header that is not valid HTTP/1.1") from None
    guest = GuestHttp(await dial(ssh, address.port), address.port)
    try:
        await guest.send(head)
        yield guest
    finally:
        guest.pipe.abort()
