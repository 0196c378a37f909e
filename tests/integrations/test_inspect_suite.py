"""Inspect's own checks for sandbox providers, on a container and on a VM."""

import pytest
from inspect_ai.util._sandbox.self_check import *  # noqa: F403

from tests.harness.cluster import Cluster
from tests.harness.sdk import client_of
from traforetto import AsyncSandbox, Sandbox
from traforetto.integrations.inspect import TraforettoEnvironment

NEED_A_SECOND_ACCOUNT = {"test_exec_as_user", "test_read_file_as_user", "test_write_file_as_user"}

# The first check on qemu may have to build the image.
pytestmark = pytest.mark.timeout(900)


@pytest.fixture(scope="module", params=["container", "qemu"])
def guest(request, tmp_path_factory):
    if request.param == "container":
        client = client_of(request.getfixturevalue("cluster"))
        with Sandbox.create(client=client) as box:
            yield box, client
        return
    from tests.harness.vm_image import vm_images_dir

    images = vm_images_dir()
    with Cluster(tmp_path_factory.mktemp("vms"), heartbeat_seconds=2) as vms:
        vms.add_worker(drivers="qemu", qemu_images_dir=images)
        client = client_of(vms)
        with Sandbox.create("debian", virtualization="qemu", client=client) as box:
            yield box, client


@pytest.fixture
async def sandbox_env(request, guest):
    box, client = guest
    if box.info.virtualization == "container" and request.node.originalname in NEED_A_SECOND_ACCOUNT:
        request.applymarker(pytest.mark.xfail(reason="a container has one account and no sudo", strict=True))
    return TraforettoEnvironment(await AsyncSandbox.connect(box.id, client=client))
