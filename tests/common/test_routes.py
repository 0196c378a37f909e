"""Every route of both services, with its scope."""

import asyncio
import socket
from contextlib import closing

import pytest
from starlette.routing import Route, WebSocketRoute

from traforetto.common.api.openapi import DOCUMENTED
from traforetto.common.auth import callers
from traforetto.common.http.edge import build_app
from traforetto.controller import service as controller_service
from traforetto.controller.config import LiveConfig
from traforetto.controller.settings import ControllerSettings
from traforetto.worker.assembly import WorkerComponents
from traforetto.worker.settings import WorkerSettings
from traforetto.worker.storage.database import WorkerStore

pytestmark = pytest.mark.quick


PUBLIC = ["GET /health", "GET /metrics", "GET /openapi.json"]
CONTROLLER = {
    "public": [*PUBLIC, "GET /console"],
    "sandboxes:create": ["POST /sandboxes"],
    "sandboxes:list": ["GET /sandboxes"],
    "fleet:operate": [
        "GET /workers",
        "POST /workers/{worker_id}/drain",
        "DELETE /workers/{worker_id}/drain",
        "POST /workers/{worker_id}/retire",
        "POST /cleanup",
    ],
    "images:manage": ["GET /images", "GET /images/{image}", "DELETE /images/{image}"],
    "volumes:manage": ["POST /volumes", "GET /volumes", "GET /volumes/{volume}", "DELETE /volumes/{volume}"],
    "fleet:report": ["POST /fleet/heartbeat", "POST /fleet/place", "POST /fleet/save"],
}
WORKER = {
    "public": PUBLIC,
    "sandboxes:create": ["POST /sandboxes"],
    "sandbox:read": [
        "GET ~",
        "GET ~/stats",
        "GET ~/logs",
        "GET ~/network",
        "GET ~/image",
        "GET ~/sessions",
        "GET ~/sessions/{session_id}",
    ],
    "sandbox:exec": [
        "POST ~/exec",
        "GET ~/exec",
        *(f"{method} ~/shells" for method in ("POST", "GET")),
        "DELETE ~/shells/{shell_id}",
        "POST ~/code",
        "GET ~/contexts",
        *(f"{method} ~/contexts/{{context}}" for method in ("PUT", "DELETE")),
        "POST ~/files/watch",
        "SOCKET ~/exec/ws",
        "GET ~/exec/{exec_id}",
        "DELETE ~/exec/{exec_id}",
        "GET ~/exec/{exec_id}/frames",
        "POST ~/exec/{exec_id}/stdin",
    ],
    "sandbox:files": [
        "PUT ~/files",
        "GET ~/files",
        "DELETE ~/files",
        "GET ~/files/list",
        "GET ~/files/stat",
        "POST ~/files/mkdir",
        "POST ~/files/move",
    ],
    "sandbox:ports": ["ANY ~/ports/{port_and_path}", "SOCKET ~/ports/{port_and_path}"],
    "sandbox:tunnels": ["SOCKET ~/tunnel", "SOCKET ~/ssh"],
    "sandbox:state": [
        *(f"POST ~/{move}" for move in ("hibernate", "wake", "stop", "start", "restart")),
        "POST ~/sessions",
        "DELETE ~/sessions/{session_id}",
    ],
    "sandbox:manage": [
        "DELETE ~",
        "PATCH ~/lease",
        "POST ~/fork",
        "POST ~/snapshots",
        "POST ~/tokens",
        "PATCH ~/network",
        "POST ~/peers",
        "GET ~/peers",
        "DELETE ~/peers/{peer_id}",
        "POST ~/previews",
        "GET ~/previews",
        "DELETE ~/previews/{preview_id}",
    ],
    "fleet:query": [
        "POST /fleet/sandboxes",
        "POST /fleet/cleanup",
        "POST /fleet/roster/sync",
        *(f"POST /fleet/images/{verb}" for verb in ("show", "list", "delete")),
        *(f"POST /fleet/volumes/{verb}" for verb in ("make", "measure", "delete")),
    ],
}


class Built(Exception):
    """Carries the controller's routes out of it, before it starts to serve."""


@pytest.fixture
def controller_routes(monkeypatch):
    def build_app(routes, *_):
        raise Built(routes)

    async def start():
        with socket.socket() as listener:
            async with controller_service.running_controller(LiveConfig(ControllerSettings), listener):
                pass

    monkeypatch.setattr(controller_service, "build_app", build_app)
    with pytest.raises(Built) as built:
        asyncio.run(start())
    return built.value.args[0]


@pytest.fixture
def worker_routes(tmp_path):
    settings = WorkerSettings(controller="http://127.0.0.1:1", state_dir=tmp_path)
    with closing(WorkerStore(tmp_path)) as store:
        worker = WorkerComponents(settings, "http://127.0.0.1:2", store, {}, {}, None)
        worker.telemetry.close()
        return worker.routes


def scopes_of(routes):
    found = {}
    for route in routes:
        methods = ["SOCKET"] if isinstance(route, WebSocketRoute) else (route.methods or {"ANY"}) - {"HEAD"}
        path = route.path_format.replace("/sandboxes/{sandbox_id}", "~")
        for method in methods:
            line = "GET /console" if path.startswith("/console") else f"{method} {path}"
            found.setdefault(route.endpoint.operation.scope, set()).add(line)
    return found


def test_each_route_has_the_scope_that_is_listed_here(controller_routes, worker_routes):
    for routes, listed in ((controller_routes, CONTROLLER), (worker_routes, WORKER)):
        assert scopes_of(routes) == {scope: set(lines) for scope, lines in listed.items()}


def test_a_service_does_not_start_with_a_route_that_declares_no_scope(worker_routes):
    with pytest.raises(TypeError, match=r"/secret.* declares no scope"):
        build_app([*worker_routes, Route("/secret", lambda request: None)], None, None)


def test_the_document_has_every_public_route(controller_routes, worker_routes):
    served = {route.endpoint.operation.path for route in (*controller_routes, *worker_routes)}
    assert {path for path in served if not path.startswith(("/fleet/", "/console"))} == {
        operation.path for operation in DOCUMENTED
    }


def test_each_kind_of_caller_has_these_scopes_and_no_more():
    inside = {f"sandbox:{name}" for name in ("read", "exec", "files", "ports", "tunnels", "state")}
    client = inside | {
        "sandbox:manage",
        "sandboxes:create",
        "sandboxes:list",
        "images:manage",
        "volumes:manage",
    }
    assert callers.token_holder("a", False, None).scopes == client
    assert callers.token_holder("a", True, None).scopes == client | {"fleet:operate"}
    assert (
        callers.token_holder("a", False, "sbx").scopes
        == callers.token_holder("a", True, "sbx").scopes
        == inside
    )
    link = callers.grant_holder("a", "sbx")
    assert (link.scopes, link.admin) == ({"sandbox:ports"}, False)
    assert link.reaches("sbx", "a") and not link.reaches("other", "a")
