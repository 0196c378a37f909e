"""Which images a caller can name, and when the registry is asked."""

import asyncio

import pytest

from tests.harness.stand_ins.stand_in import StandIn
from traforetto.worker.drivers.vm.settings import VmCliSettings
from traforetto.worker.errors import DriverError, ImageError

IMAGE = "registry.test/team/base:latest"


@pytest.fixture(params=["vetu", "tart"])
def tool(request, tmp_path):
    return StandIn(request.param, tmp_path / "tool", boots=False)


async def resolve_until(driver, done):
    """Gives every version that was seen on the way."""
    seen = []
    async with asyncio.timeout(60):
        while not done(seen):
            seen.append(await driver.resolve(IMAGE))
            await asyncio.sleep(0.02)
    return seen


async def test_a_cached_answer_runs_no_command(tool, bench_on):
    version, driver = tool.publish(IMAGE), bench_on(tool).driver
    assert [await driver.resolve(IMAGE) for _ in range(50)] == [version] * 50
    assert [call["words"][0] for call in tool.calls()] == ["fqn", "pull", "fqn"]


async def test_a_reference_may_have_no_tag_or_a_digest(tool, bench_on):
    version, driver = tool.publish(IMAGE), bench_on(tool).driver
    assert await driver.resolve(IMAGE.removesuffix(":latest")) == await driver.resolve(version) == version


async def test_a_moved_tag_is_noticed(tool, bench_on):
    old, driver = tool.publish(IMAGE), bench_on(tool, vm_image_refresh_seconds=0.1).driver
    assert await driver.resolve(IMAGE) == old
    new = tool.publish(IMAGE, release="2")
    assert (await resolve_until(driver, lambda seen: set(seen) - {old}))[-1] == new


@pytest.mark.parametrize("fault", [{"fail": "dial tcp: connection refused"}, {"hang": True}])
async def test_a_cached_image_outlasts_its_registry_and_a_restart(tool, bench_on, fault):
    version, bench = tool.publish(IMAGE), bench_on(tool)
    await bench.driver.resolve(IMAGE)
    await bench.restart()
    with tool.fault("pull", **fault):
        seen = await resolve_until(bench.driver, lambda seen: len(seen) > 2 and len(tool.calls("pull")) == 2)
        await bench.driver.close()
    assert set(seen) == {version}
    assert tool.live_calls() == []


async def test_a_missing_image_is_the_callers_fault_and_a_dead_registry_is_not(tool, bench_on):
    tool.allow("registry.test/*")
    driver = bench_on(tool).driver
    with pytest.raises(ImageError, match=r"base.*http 404"):
        await driver.resolve(IMAGE)
    version = tool.publish(IMAGE)
    with tool.fault("pull", fail="connection refused"), pytest.raises(DriverError, match="refused") as caught:
        await driver.resolve(IMAGE)
    assert not isinstance(caught.value, ImageError)
    assert await driver.resolve(IMAGE) == version


async def test_plain_http_is_used_only_where_a_table_allows_it(tool, bench_on):
    version = tool.publish(IMAGE, plain_http=True)
    with pytest.raises(DriverError, match="protocol"):
        await bench_on(tool, vm_image=[{"image": IMAGE}]).driver.resolve(IMAGE)
    assert await bench_on(tool).driver.resolve(IMAGE) == version


async def test_only_public_registries_and_those_of_a_table_are_asked(tool, bench_on):
    driver = bench_on(tool, vm_image=[{"image": "registry.test/team/*"}]).driver
    for image in ("localhost:5000/a:1", "intranet.test/a:1", "registry.test:8080/a:1", "ghcr.io.test/a:1"):
        with pytest.raises(ImageError, match="table of the worker names"):
            await driver.resolve(image)
    assert tool.calls() == []
    for image in ("registry.test/other:1", "quay.io/team/base:1"):
        version = tool.publish(image)
        assert await driver.resolve(image) == version


async def test_an_image_is_never_a_flag_a_path_or_a_vm_that_is_not_listed(tool, bench_on):
    for name in ("*", "--help", "traforetto-abc-g_1"):
        tool.allow(name)
    driver = bench_on(tool).driver
    for image in (
        *("--help", "-x/y:1", "private", "traforetto-abc-g_1", "*", "ubuntu:latest", "team/base:1"),
        *(
            "a.test/../../vms/private:1",
            "a.test/b:..",
            "../vms/private",
            "a.test/b:1 --insecure",
            "a.test/b:1\n",
        ),
    ):
        with pytest.raises(ImageError, match="neither a full reference"):
            await driver.resolve(image)
    assert tool.calls() == []


async def test_a_listed_local_vm_is_cloned_and_left_as_it_is(vetu, bench_on):
    vetu("clone", vetu.publish(IMAGE, release="local"), "golden")
    for name in ("golden", "gone"):
        vetu.allow(name)
    bench = bench_on(vetu)
    with pytest.raises(ImageError, match="no local VM 'gone'"):
        await bench.driver.resolve("gone")
    version = await bench.driver.resolve("golden")
    spec = (await bench.spec()).model_copy(update={"image": "golden", "image_version": version})
    await bench.driver.start(spec)
    assert await bench.sh(spec, "cat /etc/release") == "local"
    await bench.driver.destroy(spec.guest_id)
    assert vetu.vms() == ["golden"]


def test_the_first_matching_table_counts_and_its_password_is_never_shown():
    settings = VmCliSettings(
        vm_image=[{"image": "a.test/*", "ssh_password": "hunter2"}, {"image": "a.test/b:1", "ssh_port": 2}]
    )
    table, default = settings.vm_image_table("a.test/b:1"), settings.vm_image_table("b.test/b:1")
    assert (table.ssh_password.get_secret_value(), table.ssh_port) == ("hunter2", 22)
    assert (default.ssh_user, default.ssh_password.get_secret_value()) == ("admin", "admin")
    assert "hunter2" not in repr(settings) + settings.model_dump_json()
