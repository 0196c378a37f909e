"""Serves the hub's pages."""

from functools import partial

from starlette.routing import BaseRoute

from traforetto.common.api.operation import Operation
from traforetto.common.auth.callers import Scope
from traforetto.common.http.routing import Router
from traforetto.common.http.web.routes import redirect, site_routes


def page_routes(router: Router) -> list[BaseRoute]:
    home = Operation("get_home", Scope.PUBLIC, "GET", "/", "Go to the pages")
    return [
        *router.bind(home, partial(redirect, "ui")),
        *site_routes(router, "ui", "traforetto.hub.pages", connect_to="'self'"),
    ]
