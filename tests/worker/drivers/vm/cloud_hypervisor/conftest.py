import pytest

from tests.harness.cluster import Cluster
from tests.harness.stand_ins.cloud_hypervisor.stand_in import CloudHypervisor
from tests.harness.vm_image import vm_images_dir


@pytest.fixture(scope="session")
def images_dir():
    return vm_images_dir()


@pytest.fixture(scope="module")
def program(request, tmp_path_factory):
    """The settings that name the stand-in. With --real-hypervisor there are none, so the one on PATH runs."""
    if request.config.getoption("--real-hypervisor") == "cloud-hypervisor":
        return {}
    return {"cloud_hypervisor_path": CloudHypervisor(tmp_path_factory.mktemp("program") / "home").path}


@pytest.fixture(scope="module")
def worker_prefix():
    return ()


@pytest.fixture(scope="module")
def fleet(worker_prefix, program, images_dir, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("fleet"), default_virtualization="cloud-hypervisor") as cluster:
        cluster.add_worker(
            prefix=worker_prefix, drivers="cloud-hypervisor", qemu_images_dir=images_dir, **program
        )
        yield cluster


@pytest.fixture(scope="module")
def guest(fleet):
    with fleet.api.create(ttl_seconds=3600) as box:
        yield box
