import os

import pytest

from tests.harness.sdk import client_of
from traforetto import Sandbox


@pytest.fixture(autouse=True)
def no_settings_from_outside(monkeypatch):
    for name in [name for name in os.environ if name.startswith("TRAFORETTO_") and "_TEST_" not in name]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="module")
def client(cluster):
    return client_of(cluster)


@pytest.fixture(scope="module")
def sandbox(client):
    with Sandbox.create(client=client) as box:
        yield box
