"""Which host names are the hub's own, which are its apps' by their slugs, and which can be claimed."""

import socket
from urllib.parse import urlsplit

import sqlalchemy as sa
from starlette.requests import HTTPConnection

from traforetto.hub import tables
from traforetto.hub.apps import hosts
from traforetto.hub.e2b.identity import PORT_HOST
from traforetto.hub.errors import HubError
from traforetto.hub.settings import HubSettings

_HUBS_OWN_LABELS = ("api", "sandbox", "hub")  # E2B's SDKs put the first two before their domain


class Addresses:
    def __init__(self, settings: HubSettings) -> None:
        self._domain = settings.apps_domain
        self._suffixes = ["." + name.partition(":")[0] for name in (self._domain, "localhost") if name]
        origins = [urlsplit(url).netloc for url in settings.allowed_origins]
        named = [*settings.hub_hosts, *origins, settings.host, socket.gethostname()]
        domains = [*self._suffixes, *([f".{settings.e2b_domain}"] if settings.e2b_domain else [])]
        named += [label + domain for label in _HUBS_OWN_LABELS for domain in domains]
        self._own = {*map(hosts.name_in, [*named, settings.e2b_domain or ""])}

    def url_of(self, slug: str, request: HTTPConnection) -> str:
        port = request.headers.get("host", "").rpartition(":")[2]
        local = f"localhost:{port}" if port.isascii() and port.isdigit() else "localhost"
        return f"{'https' if is_https(request) else 'http'}://{slug}.{self._domain or local}"

    def is_own(self, name: str) -> bool:
        return name in self._own or PORT_HOST.match(name) is not None

    def slug_in(self, name: str) -> str | None:
        """The label just below the apps' domain, if the name is under it."""
        suffix = next((suffix for suffix in self._suffixes if name.endswith(suffix)), None)
        return suffix and name.removesuffix(suffix).rpartition(".")[2]

    def names_of(self, slug: str) -> list[str]:
        return [slug + suffix for suffix in self._suffixes]

    def check_slug(self, connection: sa.Connection, slug: str, request: HTTPConnection) -> None:
        if any(self._is_taken_by_hub(connection, name, request) for name in self.names_of(slug)):
            raise HubError("host_conflict", f"slug: the hub itself answers at {slug!r}; choose another")

    def check_claim(self, connection: sa.Connection, slug: str, claim: str, request: HTTPConnection) -> None:
        shape = hosts.shape_of(claim)
        taken = sa.select(tables.hosts.c.host_id).where(tables.hosts.c.shape == shape)
        if self._is_taken_by_hub(connection, shape, request):
            raise HubError("host_conflict", "host: the hub itself answers there")
        if self.slug_in(shape) not in (None, slug):
            message = f"host: in the apps' own domain, only names below {slug!r} are this app's"
            raise HubError("host_conflict", message)
        if shape in self.names_of(slug) or connection.scalar(taken):
            raise HubError("host_conflict", f"host: {shape} is claimed already")

    def _is_taken_by_hub(self, connection: sa.Connection, name: str, request: HTTPConnection) -> bool:
        known = tables.hub_hosts.select().where(tables.hub_hosts.c.host == name)
        return self.is_own(name) or name == host_of(request) or connection.scalar(known) is not None


def remember_hub_host(connection: sa.Connection, request: HTTPConnection) -> None:
    """Reserve the name that an admin has reached the hub by, so no app can claim it. It needs `lock_changes`."""
    name, table = host_of(request), tables.hub_hosts
    if name is not None and connection.scalar(table.select().where(table.c.host == name)) is None:
        connection.execute(table.insert().values(host=name))


def host_of(request: HTTPConnection) -> str | None:
    return hosts.name_in(request.headers.get("host", ""))


def is_https(request: HTTPConnection) -> bool:
    return request.scope["scheme"] == "https" or request.headers.get("x-forwarded-proto") == "https"
