"""The short contract, against real OpenSSH in one real VM."""

import pytest

from tests.contract.short import ShortContract
from tests.harness.cluster import Cluster

pytestmark = pytest.mark.timeout(900)  # the first test may have to build the image


@pytest.fixture(scope="module")
def guest(tmp_path_factory, images_dir):
    with Cluster(tmp_path_factory.mktemp("openssh"), default_virtualization="qemu") as cluster:
        settings = {"qemu_images_dir": images_dir, "qemu_acceleration": "off", "qemu_boot_snapshots": False}
        worker = cluster.add_worker(drivers="qemu", **settings)
        with cluster.api.create(ttl_seconds=3600) as box:
            assert not (worker.state_dir / "qemu/boots").exists()
            yield box


class TestOpenSsh(ShortContract):
    pass
