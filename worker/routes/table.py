"""Every route that works inside a sandbox."""

from starlette.routing import BaseRoute

from traforetto.worker.context import WorkerContext
from traforetto.worker.routes.access import Access
from traforetto.worker.routes.execs import ExecRoutes
from traforetto.worker.routes.files import FileRoutes
from traforetto.worker.routes.logs import LogRoutes
from traforetto.worker.routes.ports import PortRoutes
from traforetto.worker.routes.tunnels import TunnelRoutes


def data_routes(context: WorkerContext, access: Access) -> list[BaseRoute]:
    """The busiest come first, since Starlette tries them in order."""
    return [
        *ExecRoutes(access).table(),
        *FileRoutes(access, context.telemetry).table(),
        *PortRoutes(context, access).table(),
        *LogRoutes(access).table(),
        *TunnelRoutes(context, access).table(),
    ]


def is_guest_page(path: str) -> bool:
    return path.startswith("/sandboxes/") and path.split("/")[3:4] == ["ports"]
