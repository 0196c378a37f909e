import pytest

from tests.harness.gitops import Gitops


@pytest.fixture
def gitops(cluster, tmp_path):
    with Gitops(cluster, tmp_path) as one:
        yield one
