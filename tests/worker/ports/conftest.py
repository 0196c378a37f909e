import pytest

from tests.worker.ports.sites import site_on


@pytest.fixture(scope="module")
def site(cluster):
    with site_on(cluster) as box:
        yield box


@pytest.fixture(scope="module")
def open_site(open_cluster):
    with site_on(open_cluster) as box:
        yield box


@pytest.fixture(params=["site", "open_site"])
def any_site(request):
    """In each auth mode."""
    return request.getfixturevalue(request.param)
