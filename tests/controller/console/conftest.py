from contextlib import ExitStack

import pytest

from tests.controller.console.tab import MARKUP, POOLS, Console
from tests.harness.api import token
from tests.harness.browser import chromium
from tests.harness.cluster import Cluster


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("console"), config=POOLS, heartbeat_seconds=2) as cluster:
        cluster.add_worker(hostname=MARKUP, cpu_cores=32, memory_mib=32 * 512, max_warm_guests=2)
        yield cluster


@pytest.fixture
def visit(browser):
    with ExitStack() as stack:

        def visit(cluster, box=None, client_id="alice", may_fail=False, **claims):
            console = stack.enter_context(Console(browser, cluster, box.id if box else "", may_fail))
            if cluster.production and client_id:
                console.sign_in(token(client_id, reusable=True, ttl=900, **claims))
            return console

        yield visit


@pytest.fixture
def create(fleet):
    """Named before `visit` among a test's fixtures, so that no tab sees these sandboxes go."""
    with ExitStack() as stack:
        yield lambda api=fleet.api, **body: stack.enter_context(api.create(**body))


@pytest.fixture(params=["fleet", "open_cluster"], ids=["production", "development"])
def either_cluster(request):
    return request.getfixturevalue(request.param)
