import pytest

from tests.harness.hub import Hub
from tests.harness.postgres import Postgres


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def store(request, tmp_path):
    """The settings for an empty database of each kind."""
    if request.param == "sqlite":
        return {"state_dir": tmp_path / "state"}
    return {"state_dir": None, "database_url": request.getfixturevalue("postgres").new_database()}


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def any_hub(request, cluster):
    """In production mode, on each kind of database."""
    url = request.getfixturevalue("postgres").new_database() if request.param == "postgresql" else None
    with Hub(cluster, database_url=url) as running:
        yield running


@pytest.fixture(scope="module")
def hub(cluster):
    """In production mode, on SQLite."""
    with Hub(cluster) as running:
        yield running
