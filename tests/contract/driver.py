"""The contract of `Driver`. The inheriting class names its driver, and supplies `driver_settings` if it needs any."""

import asyncio
from dataclasses import replace

import asyncssh
import pytest

from tests.harness.tools import files_under
from tests.harness.waiting import eventually
from traforetto.common.api.ids import new_id
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.drivers.catalog import DriverSettings, build_drivers
from traforetto.worker.errors import DriverError


class Bench:
    """A driver, and a way to get another on the same folder, as a restarted worker would."""

    def __init__(self, name, settings, folder):
        self.name, self.settings, self.folder = name, settings, folder
        self.instance_id = new_id("i")[-12:].lower()
        self.specs = []
        self.driver = self.build()

    def build(self):
        return build_drivers(self.settings, self.folder, self.instance_id)[self.name]

    async def restart(self):
        await self.driver.close()
        self.driver = self.build()
        assert (await self.driver.probe()).usable

    async def spec(self):
        probe = await self.driver.probe()
        assert probe.usable, probe.detail
        version = await self.driver.resolve(probe.default_image)
        assert version == await self.driver.resolve(probe.default_image)
        image = {"image": probe.default_image, "image_version": version}
        self.specs.append(
            GuestSpec(guest_id=new_id("g").lower(), virtualization=self.name, cpu=1, memory_mib=512, **image)
        )
        return self.specs[-1]

    async def started(self):
        spec = await self.spec()
        await self.driver.start(spec)
        return spec

    async def sh(self, spec, command):
        async with await self.driver.connect(spec) as connection:
            result = await connection.run(command, check=True, stdin=asyncssh.DEVNULL)
        return result.stdout.decode().strip()


class DriverContract:
    virtualization = None

    @pytest.fixture
    def driver_settings(self):
        return {}

    @pytest.fixture
    async def bench(self, driver_settings, tmp_path):
        bench = Bench(self.virtualization, DriverSettings(**driver_settings), tmp_path / "state")
        yield bench
        for spec in bench.specs:
            await bench.driver.destroy(spec.guest_id)
        await bench.driver.close()

    async def test_a_guest_outlives_its_driver_keeps_its_disk_when_stopped_and_leaves_nothing(self, bench):
        spec = await bench.started()
        await bench.sh(spec, "echo kept > note; sync")
        await bench.restart()
        assert await bench.driver.list() == {spec.guest_id: True}
        assert await bench.sh(spec, "cat note") == "kept"

        for _ in range(2):
            await bench.driver.stop(spec)
        assert await bench.driver.list() == {spec.guest_id: False}
        with pytest.raises((DriverError, OSError, asyncssh.Error)):
            await bench.sh(spec, "true")
        await bench.driver.start(spec)
        assert await bench.sh(spec, "cat note") == "kept"

        for _ in range(2):
            await bench.driver.destroy(spec.guest_id)
        assert await bench.driver.list() == {}
        assert not [path for path in files_under(bench.folder) if spec.guest_id in path.name]
        await asyncio.to_thread(
            eventually,
            lambda: not [path for path in files_under(bench.folder) if path.parent.name == "trash"],
        )

    async def test_a_second_guest_has_its_own_files_or_a_forks_copy(self, bench):
        first, second = await bench.started(), await bench.spec()
        await bench.sh(first, "echo first > note; sync")
        if bench.driver.capabilities.can_fork:
            await bench.driver.fork(first, second)
        await bench.driver.start(second)
        expected = "first\nsecond" if bench.driver.capabilities.can_fork else "second"
        assert await bench.sh(second, "echo second >> note; cat note") == expected
        assert await bench.sh(first, "cat note") == "first"
        await bench.driver.destroy(first.guest_id)
        assert await bench.sh(second, "cat note") == expected

    async def test_what_hibernation_says_it_keeps_outlasts_the_driver(self, bench):
        spec = await bench.started()
        pid = await bench.sh(spec, "echo kept > note; sync; sleep 600 >/dev/null 2>&1 & echo $!")
        hibernates = bench.driver.capabilities.can_hibernate
        kept = await (bench.driver.hibernate(spec) if hibernates else bench.driver.stop(spec))
        await bench.restart()
        if hibernates:
            again = await bench.driver.hibernate(spec)
            assert replace(again, held_bytes=kept.held_bytes) == kept  # the bytes are measured anew
            assert (again.held_bytes is None) == (kept.held_bytes is None)
        if hibernates and kept.keeps_processes:
            await bench.driver.wake(spec)
            assert await bench.sh(spec, f"kill -0 {pid} && cat note") == "kept"
        else:
            await bench.driver.start(spec)
            assert await bench.sh(spec, "cat note") == "kept"

    @pytest.mark.parametrize("seconds", [0, 0.004, 0.3])
    async def test_a_start_that_is_cut_short_can_be_cleared_up(self, bench, seconds):
        spec = await bench.spec()
        starting = asyncio.create_task(bench.driver.start(spec))
        await asyncio.sleep(seconds)
        starting.cancel()
        await asyncio.wait([starting])
        await bench.driver.destroy(spec.guest_id)
        assert await bench.driver.list() == {}

    async def test_an_image_that_does_not_exist_is_named(self, bench):
        with pytest.raises(DriverError, match="no-such-image"):
            await bench.driver.resolve("127.0.0.1:1/no-such-image")
