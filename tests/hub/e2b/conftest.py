import os

import pytest
from e2b import Sandbox

from tests.harness.cluster import Cluster
from tests.harness.hub import Hub


@pytest.fixture(scope="package")
def fleet(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("e2b"), heartbeat_seconds=0.5) as cluster:
        cluster.add_worker(cpu_cores=64, memory_mib=64 * 512)
        cluster.wait_until_settled()
        yield cluster


@pytest.fixture(scope="module")
def gateway(fleet):
    with Hub(fleet, e2b_templates="mapped=host") as hub:
        yield hub


@pytest.fixture(scope="module", autouse=True)
def variables(gateway):
    """Nothing is left that could send an SDK to E2B."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("E2B_")]:
            patch.delenv(name)
        for name, value in gateway.e2b_variables().items():
            patch.setenv(name, value)
        yield


@pytest.fixture(scope="module")
def sandbox(variables):
    with Sandbox.create(envs={"GLOBAL": "set"}, timeout=1200) as made:
        yield made
