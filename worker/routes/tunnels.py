"""WebSockets that carry raw TCP and SSH."""

from starlette.routing import BaseRoute, WebSocketRoute
from starlette.websockets import WebSocket

from traforetto.common.models import TunnelQuery
from traforetto.common.requests import read_query, refuse_query
from traforetto.worker.context import WorkerContext
from traforetto.worker.ports.ssh_server import serve_ssh
from traforetto.worker.ports.tunnel import serve_tunnel
from traforetto.worker.routes.access import SANDBOX, Access


class TunnelRoutes:
    def __init__(self, context: WorkerContext, access: Access) -> None:
        self._context = context
        self._access = access

    def table(self) -> list[BaseRoute]:
        return [WebSocketRoute(f"{SANDBOX}/tunnel", self.tunnel), WebSocketRoute(f"{SANDBOX}/ssh", self.ssh)]

    async def tunnel(self, websocket: WebSocket) -> None:
        lifecycle = self._access.lifecycle(websocket)
        port = read_query(websocket, TunnelQuery).port
        async with lifecycle.use() as sandbox:
            await serve_tunnel(
                websocket, sandbox.guest.link, port, self._context.settings.port_timeout_seconds
            )

    async def ssh(self, websocket: WebSocket) -> None:
        lifecycle = self._access.lifecycle(websocket)
        refuse_query(websocket)
        async with lifecycle.use() as sandbox:
            await serve_ssh(websocket, sandbox, self._context.tasks)
