import pytest

from tests.harness.sdk import client_of


@pytest.fixture(scope="module")
def client(cluster):
    return client_of(cluster)
