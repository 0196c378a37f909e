"""Blocking HTTP clients for a registry, each lent to one thread at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from http.cookiejar import CookieJar, DefaultCookiePolicy

import httpx


class HttpClients:
    """Threads cannot share one client: its pool may close a connection that another thread has just taken."""

    def __init__(self, *, trust_env: bool) -> None:
        self._trust_env = trust_env
        self._trust = httpx.create_ssl_context(trust_env=trust_env)  # once, since certificates load slowly
        self._idle = [self._new_client()]

    @contextmanager
    def borrow(self) -> Iterator[httpx.Client]:
        try:
            client = self._idle.pop()
        except IndexError:
            client = self._new_client()
        try:
            yield client
        finally:
            self._idle.append(client)

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    def _new_client(self) -> httpx.Client:
        return httpx.Client(
            follow_redirects=True,
            cookies=CookieJar(DefaultCookiePolicy(allowed_domains=[])),  # one would be a login of its own
            headers={"accept-encoding": "identity"},
            verify=self._trust,
            trust_env=self._trust_env,
        )
