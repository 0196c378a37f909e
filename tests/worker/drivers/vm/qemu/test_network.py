import pytest

from tests.contract.network import NetworkContract, world
from tests.harness.cluster import Cluster
from tests.worker.drivers.vm.qemu.restoring import leave_boot_snapshot

pytestmark = pytest.mark.timeout(900)  # the first test may have to build the image


@pytest.fixture(scope="module")
def internet(tmp_path_factory, images_dir):
    with world(tmp_path_factory.mktemp("internet")) as opened:
        yield opened


@pytest.fixture(scope="module")
def guest(internet, images_dir, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("network"), default_virtualization="qemu") as cluster:
        settings = {"drivers": "qemu", "qemu_images_dir": images_dir, "qemu_acceleration": "off"}
        leave_boot_snapshot(cluster, cluster.add_worker(prefix=internet.worker_prefix, **settings))
        with cluster.api.create() as box:
            yield box


class TestVm(NetworkContract):
    pass
