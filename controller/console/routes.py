"""The routes that serve the web console's static files."""

from starlette.routing import BaseRoute

from traforetto.common.http.routing import Router
from traforetto.common.http.web.routes import site_routes


def console_routes(router: Router) -> list[BaseRoute]:
    # Workers join while a page is open, and their addresses are not for callers without a token.
    return site_routes(router, "console", "traforetto.controller.console", connect_to="http: https: ws: wss:")
