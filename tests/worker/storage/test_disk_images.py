"""What the worker itself takes of a small host never comes out of what its guests were allowed to write."""

import asyncio
import os
import shutil

import pytest

from tests.harness.small_disk import make_image, mounted
from traforetto.common.api.limits import MIB
from traforetto.common.tasks import Tasks
from traforetto.worker.host import disk_image
from traforetto.worker.storage.ballast import Ballast
from traforetto.worker.storage.disk import DiskLedger
from traforetto.worker.storage.disk_images import ImageInUse, ImageLimits

pytestmark = pytest.mark.quick


@pytest.fixture
def host(tmp_path):
    with mounted(make_image(tmp_path / "disk.img", "200M", 1000)) as folder:
        yield folder


async def test_all_that_an_image_accepts_can_be_flushed_while_the_ballast_is_large(host):
    ledger, tasks = DiskLedger(None, lambda: shutil.disk_usage(host).free), Tasks()
    ballast = Ballast(host, ledger, tasks)
    disk_image.create(host / "guest.img", 1024 * MIB)
    image = disk_image.MountedImage(host / "guest.img")
    ballast.follow(70 * MIB, shutil.disk_usage(host).free, 70 * MIB)
    await asyncio.wait(asyncio.all_tasks() - {asyncio.current_task()})
    free_mib = shutil.disk_usage(host).free // MIB
    assert 80 < free_mib < 120

    ImageLimits(ledger, ballast, tasks).apply([ImageInUse(image, ledger.open("a"), 1024 * MIB)], 1)
    with open(image.root / "file", "wb", buffering=0) as file:
        with pytest.raises(OSError, match="No space"):
            while True:
                file.write(bytes(MIB))
        os.fsync(file.fileno())
        assert free_mib // 2 < file.tell() // MIB < free_mib
    await tasks.close()
    image.close()


def test_new_images_leave_the_last_of_the_hosts_room_and_no_draft(host):
    with pytest.raises(OSError, match="No space"):
        for number in range(100):
            disk_image.create(host / f"{number}.img", 1024 * MIB)
    assert 15 < shutil.disk_usage(host).free / MIB < 21
    assert not list(host.glob("*.new"))
