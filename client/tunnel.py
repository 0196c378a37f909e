"""Opens the WebSockets that carry raw bytes to a sandbox's TCP ports and its SSH."""

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException

from traforetto import errors
from traforetto.client.blocking import Sandbox
from traforetto.client.transport.runtime import finish

_OPEN_SECONDS = 330  # the sandbox may have to wake first


async def open_tunnel(box: Sandbox, route: str) -> ClientConnection:
    options = finish(box._core._transport.websocket_options(route))
    options["open_timeout"] = _OPEN_SECONDS
    try:
        return await connect(**options)
    except InvalidStatus as failure:
        status = failure.response.status_code
        foreign = errors.UnavailableError(
            f"the WebSocket was refused with {status}; check any proxy on the way"
        )
        raise errors._from_response(status, failure.response.body) or foreign from None
    except (OSError, WebSocketException) as failure:
        raise errors.UnavailableError(f"cannot reach the sandbox's worker: {failure}") from None
