import pytest

from tests.harness.cluster import Cluster


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """For tests of a worker's memory, which others must not have used."""
    with Cluster(tmp_path_factory.mktemp("sharing")) as cluster:
        cluster.add_worker()
        yield cluster
