"""Inspect's own checks for sandbox providers, on a container and on a VM."""

import pytest
from inspect_ai.util._sandbox.self_check import *  # noqa: F403

from tests.harness.cluster import Cluster
from tests.harness.sdk import client_of
from tests.harness.tools import missing
from traforetto import AsyncSandbox, Sandbox
from traforetto.integrations.inspect import TraforettoEnvironment
from traforetto.worker.drivers.container.ids import candidates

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
    one_account = box.info.virtualization == "container" and candidates(None)[0].scheme == "single"
    if one_account and request.node.originalname.endswith("_as_user"):
        missing("needs root, or subordinate ids, for a second account")
    return TraforettoEnvironment(await AsyncSandbox.connect(box.id, client=client))
