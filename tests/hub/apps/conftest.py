from contextlib import ExitStack, contextmanager

import pytest

from tests.harness.apps import PASSWORD, App
from tests.harness.hub import Hub

SETTINGS = {"function_idle_seconds": 2, "owner_username": "olga", "owner_password": PASSWORD}


@contextmanager
def hubs_on(request, cluster, **settings):
    if request.param == "postgresql":
        settings |= {"state_dir": None, "database_url": request.getfixturevalue("postgres").new_database()}
    with ExitStack() as stack:
        count = 2 if request.param == "postgresql" else 1
        hubs = [stack.enter_context(Hub(cluster, **SETTINGS | settings).launch()) for _ in range(count)]
        yield [hub.wait_until_serving() for hub in hubs]


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def hubs(request, cluster):
    """One on SQLite, or two that share PostgreSQL."""
    with hubs_on(request, cluster, apps_domain="apps.test", hub_hosts="hub.example.org") as running:
        yield running


@pytest.fixture
def app(hubs):
    made = App(hubs)
    yield made
    made("DELETE")
