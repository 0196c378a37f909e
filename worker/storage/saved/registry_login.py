"""Answers a registry's challenge with the login that `docker login`, `podman login` or `skopeo login` stored."""

import json
import os
from collections.abc import Generator
from contextlib import suppress
from pathlib import Path
from urllib.request import parse_http_list, parse_keqv_list

import httpx


def stored_login(repository: str) -> str | None:
    """The login, encoded for Basic auth. It is read for each challenge, so a renewed one holds at once."""
    variable, home = os.environ.get, Path.home()
    files = [
        variable("REGISTRY_AUTH_FILE"),
        variable("XDG_RUNTIME_DIR") and f"{variable('XDG_RUNTIME_DIR')}/containers/auth.json",
        f"/run/containers/{os.getuid()}/auth.json",
        f"{variable('XDG_CONFIG_HOME') or home / '.config'}/containers/auth.json",
        f"{variable('DOCKER_CONFIG') or home / '.docker'}/config.json",
    ]
    parts = repository.split("/")
    for file in filter(None, files[:1] if files[0] else files):
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            entries = json.loads(Path(file).read_bytes())["auths"]
            logins = {_key_of(name): entry.get("auth") for name, entry in entries.items()}
            for length in range(len(parts), 0, -1):
                if login := logins.get("/".join(parts[:length])):
                    return str(login).strip()
    return None


def _key_of(name: str) -> str:
    """Normalize a registry's name, which Docker writes as a URL."""
    return (name.split("/")[2] if "://" in name else name.rstrip("/")).replace("index.docker.io", "docker.io")


class RegistryLogin(httpx.Auth):
    """Basic or bearer auth for one repository. Every request's body has to be one that can be sent again."""

    def __init__(self, repository: str, origin: httpx.URL, *, anonymous: bool = False) -> None:
        """An `anonymous` one sends no login, and leaves a 401 for its caller to read."""
        self._anonymous = anonymous
        self._repository = repository
        self._origin = origin
        self._header: str | None = None

    def auth_flow(self, request: httpx.Request) -> Generator[httpx.Request, httpx.Response, None]:
        ours = (request.url.scheme, request.url.netloc) == (self._origin.scheme, self._origin.netloc)
        if ours and self._header:
            request.headers["authorization"] = self._header
        response = yield request
        if response.status_code != httpx.codes.UNAUTHORIZED or not ours:
            return
        scheme, _, rest = response.headers.get("www-authenticate", "").partition(" ")
        login = None if self._anonymous else stored_login(self._repository)
        header = login and f"Basic {login}"
        if scheme.lower() == "bearer":
            asked = parse_keqv_list([field for field in parse_http_list(rest) if field.partition("=")[2]])
            wanted = {name: value for name, value in asked.items() if name in ("service", "scope")}
            realm, headers = httpx.URL(asked.get("realm", "")), {"authorization": header} if header else {}
            if realm.scheme not in ("https", self._origin.scheme):
                return
            grant = yield httpx.Request(
                "GET", realm.copy_merge_params(wanted), headers=headers, extensions=request.extensions
            )
            header = _bearer_in(grant)
        if header:
            self._header = request.headers["authorization"] = header
            yield request
        elif scheme.lower() == "bearer" and not self._anonymous:
            raise httpx.RequestError("its token service refused the worker's login", request=request)


def _bearer_in(response: httpx.Response) -> str | None:
    with suppress(ValueError, LookupError, AttributeError):
        fields = json.loads(response.read())
        return f"Bearer {fields.get('token') or fields['access_token']}"
    return None
