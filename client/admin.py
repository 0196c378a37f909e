"""The operators' calls to the controller, and the hub's own API. The `traforetto` command makes them."""

from collections.abc import Mapping
from typing import Any

from traforetto import errors
from traforetto.client.client import Client
from traforetto.client.transport.blocking_runtime import BLOCKING
from traforetto.client.transport.runtime import finish
from traforetto.client.transport.transport import SLOW_SECONDS, ApiCall, Transport, path_to
from traforetto.common.api import models

Json = dict[str, Any]


class Fleet:
    """The workers of a controller. It needs an admin token, or the JWT secret."""

    def __init__(self) -> None:
        self._transport = Transport(Client(), BLOCKING, admin=True)

    def workers(self) -> list[models.Worker]:
        return finish(self._transport.get(models.WorkerList, "/workers")).workers

    def drain(self, worker: str, *, undo: bool = False) -> models.Worker:
        call = ApiCall("DELETE" if undo else "POST", path_to("/workers", worker) + "/drain")
        return finish(self._transport.model(models.Worker, call))

    def retire(self, worker: str) -> None:
        finish(self._transport.fetch(ApiCall("POST", path_to("/workers", worker) + "/retire")))

    def cleanup(self) -> models.Cleanup:
        return finish(self._transport.model(models.Cleanup, ApiCall("POST", "/cleanup")))


class Hub:
    """A hub's API keys and repositories, for an operator. Results are plain JSON, since the models are the hub's."""

    def __init__(self) -> None:
        self._transport = Transport(Client()._at_hub(), BLOCKING, admin=True)

    def create_key(self, fields: Mapping[str, Any]) -> Json:
        return finish(self._transport.json(ApiCall.post("/api/keys", fields, repeatable=False)))

    def keys(self, client_id: str | None = None) -> list[Json]:
        return list(
            finish(self._transport.json(ApiCall("GET", "/api/keys", {"client_id": client_id})))["keys"]
        )

    def revoke_key(self, key_id: str) -> None:
        finish(self._transport.fetch(ApiCall("DELETE", path_to("/api/keys", key_id.strip()))))

    def add_repository(self, fields: Mapping[str, Any]) -> Json:
        return finish(self._transport.json(ApiCall.post("/api/repositories", fields, repeatable=False)))

    def repositories(self) -> list[Json]:
        return list(finish(self._transport.json(ApiCall("GET", "/api/repositories")))["repositories"])

    def repository(self, name: str) -> Json:
        return finish(self._transport.json(ApiCall("GET", path_to("/api/repositories", name))))

    def sync_repository(self, name: str) -> None:
        finish(self._transport.fetch(ApiCall("POST", path_to("/api/repositories", name) + "/sync")))

    def delete_repository(self, name: str) -> None:
        finish(self._transport.fetch(ApiCall("DELETE", path_to("/api/repositories", name))))


class App:
    """One app at a hub, with its functions and routes. It is reached with an account's API key."""

    def __init__(self, slug: str, hub_url: str) -> None:
        client = Client(hub_url=hub_url)
        self._transport = Transport(client._at_hub(client._api_key), BLOCKING, admin=True)
        self._slug = slug
        self._path = path_to("/api/apps", slug)

    def get_or_create(self) -> Json:
        return self._find(self._path) or self._send("POST", "/api/apps", {"slug": self._slug})

    def function(self, name: str) -> Json | None:
        return self._find(path_to(f"{self._path}/functions", name))

    def save_function(self, name: str, fields: Json) -> Json:
        return self._send("PUT", path_to(f"{self._path}/functions", name), fields)

    def routes(self) -> list[Json]:
        return list(finish(self._transport.json(ApiCall("GET", f"{self._path}/routes")))["routes"])

    def add_route(self, method: str, path: str, function: str) -> Json:
        return self._send(
            "POST", f"{self._path}/routes", {"method": method, "path": path, "function": function}
        )

    def _send(self, method: str, path: str, body: Json) -> Json:
        call = ApiCall.post(path, body, method=method, silence_seconds=SLOW_SECONDS, repeatable=False)
        return finish(self._transport.json(call))

    def _find(self, path: str) -> Json | None:
        try:
            return finish(self._transport.json(ApiCall("GET", path)))
        except errors.NotFoundError as error:
            if error.code != "route_not_found":
                return None
        raise errors.ConfigurationError(f"{self._transport.base} hosts no apps; check TRAFORETTO_HUB_URL")
