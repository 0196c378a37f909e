"""What vetu and tart guests are denied: private networks, the host, and nested virtualization."""

import os
import subprocess
from ipaddress import IPv4Address, IPv4Network

import psutil
import pytest

from tests.harness.internet import Internet
from tests.harness.syncs import Syncs
from tests.harness.waiting import eventually
from traforetto.worker.drivers.private_networks import closed_networks
from traforetto.worker.drivers.vm.cli.driver import DEFAULT_IMAGE

GREETING = """python3 - {addresses} <<'END'
import socket, sys
for address in sys.argv[1:]:
    try:
        print(socket.create_connection((address, 7), 20).recv(5).decode())
    except PermissionError:
        print("closed")
END"""
PUBLIC, HOSTS_OWN, PRIVATE, ALLOWED = "11.0.0.2", "11.0.1.1", "10.77.0.2", "10.77.1.2"


def is_in(address, networks):
    return any(IPv4Address(address) in IPv4Network(network) for network in networks)


def test_all_that_is_not_public_is_closed_except_what_the_operator_allows():
    allowed = [IPv4Network("10.1.0.0/16"), IPv4Network("192.168.0.0/15")]
    closed = closed_networks(allowed, [IPv4Address("11.0.0.9"), IPv4Address("10.1.0.1")])
    for address in ("10.0.0.1", "10.2.0.0", "100.64.0.1", "169.254.169.254", "172.31.0.1", "11.0.0.9"):
        assert is_in(address, closed), address
    for address in ("8.8.8.8", "11.0.0.8", "10.1.0.1", "10.1.255.255", "192.168.3.4"):
        assert not is_in(address, closed), address


@pytest.fixture
def servers(tmp_path):
    """A server at each address, in a network namespace of the test's own that stands for the host."""
    with Internet(tmp_path) as internet:
        subprocess.run(["ip", "route", "add", "local", "10.77.0.0/16", "dev", "lo"], check=True)
        subprocess.run(["ip", "address", "add", f"{HOSTS_OWN}/32", "dev", "lo"], check=True)
        for address in (PUBLIC, HOSTS_OWN, PRIVATE, ALLOWED):
            internet.serve_echo(address)
        yield


async def greetings(bench, spec):
    return (
        await bench.sh(spec, GREETING.format(addresses=f"{PUBLIC} {HOSTS_OWN} {PRIVATE} {ALLOWED}"))
    ).split()


async def test_a_vetu_guest_reaches_only_public_and_allowed_addresses(servers, vetu, bench_on):
    bench = bench_on(vetu, vm_allowed_networks="10.77.1.0/24")
    spec = await bench.started()
    await bench.restart()
    assert await greetings(bench, spec) == ["hello", "closed", "closed", "hello"]

    machine = bench.driver.machine(spec.guest_id)
    processes = psutil.Process(machine.run.live_pid()).children(recursive=True)
    (slirp,) = [process for process in processes if process.name() == "slirp4netns"]
    assert {"--disable-host-loopback", "--disable-dns"} < set(slirp.cmdline())
    await bench.driver.destroy(spec.guest_id)
    eventually(lambda: not slirp.is_running() or slirp.status() == psutil.STATUS_ZOMBIE)


async def test_a_vetu_guest_with_no_filter_is_adopted_and_gets_one_at_its_next_boot(servers, vetu, bench_on):
    bench = bench_on(vetu, vm_allowed_networks="0.0.0.0/0")
    spec = await bench.started()
    bench.settings.vm_allowed_networks = []
    await bench.restart()
    assert await greetings(bench, spec) == ["hello"] * 4
    await bench.driver.start(spec)
    assert await greetings(bench, spec) == ["hello", "closed", "closed", "closed"]


async def test_vetu_guests_share_no_network_and_get_no_nested_virtualization(vetu, bench_on):
    bench = bench_on(vetu)
    specs = [await bench.started() for _ in range(2)]
    networks = {await bench.sh(spec, "readlink /proc/self/ns/net") for spec in specs}
    assert len(networks - {os.readlink("/proc/self/ns/net")}) == 2
    given = vetu.helper_was_given()
    assert (given["boot"], given["nested"], given["image_type"]) == ("1", "off", "raw")


async def test_an_ordinary_users_worker_makes_and_enters_the_namespace_by_a_user_namespace(vetu, bench_on):
    """The stand-in's guest needs many accounts, so a plain program stands for `vetu run` here."""
    driver = bench_on(vetu).driver
    driver.namespaces._with_user_namespace = True
    assert (await driver.probe()).usable
    machine = driver.machine("g_plain")
    machine.folder.mkdir(parents=True)
    creating = driver.namespaces.create_prefix(driver.closed_networks(), machine.namespace_pid)
    machine.launch([*creating, "sh", "-c", "ip rule; echo up; exec sleep 600"])
    try:
        eventually(lambda: machine.console_tail().endswith("up"))
        with await driver.namespaces.new_socket(machine, 2) as sock:
            sock.bind(("192.0.2.100", 0))  # the uplink's address, which only that namespace has
        assert "224.0.0.0/3 prohibit" in machine.console_tail()
    finally:
        await machine.end_run()


async def test_a_tart_guest_runs_behind_softnet_with_the_host_and_private_ranges_closed(tart, bench_on):
    flags = ["--net-softnet", "--net-softnet-allow=192.168.7.0/24", "--net-softnet-block", "11.0.0.0/8"]
    await bench_on(tart, vm_allowed_networks="10.77.1.0/24", tart_run_flags=flags).started()
    given = tart.helper_was_given()
    assert given["allow"] == [
        *("out proto udp @host port 53", "out proto tcp @host port 53"),
        *("out 10.77.1.0/24", "192.168.7.0/24"),
    ]
    assert (given["block"][0], given["block"][-1]) == ("out @host", "11.0.0.0/8")
    closed = [rule.removeprefix("out ") for rule in given["block"][1:-1]]
    assert [is_in(address, closed) for address in (PRIVATE, "169.254.169.254", ALLOWED, "8.8.8.8")] == [
        *(True, True, False, False)
    ]


async def test_a_tart_guest_that_was_suspended_with_the_hosts_devices_still_wakes(tart, bench_on):
    tart.publish(DEFAULT_IMAGE, os="darwin")
    bench = bench_on(tart)
    spec = await bench.started()
    machine = bench.driver.machine(spec.guest_id)
    await bench.driver.stop(spec)
    (machine.folder / "no-host-devices").unlink()
    machine.launch([str(tart.path), "run", "--no-graphics", "--suspendable", machine.name])
    await bench.driver.boot(machine)
    await bench.sh(spec, "sudo touch /run/in-memory")
    assert (await bench.driver.hibernate(spec)).keeps_processes
    await bench.driver.wake(spec)
    assert await bench.sh(spec, "ls /run/in-memory") == "/run/in-memory"
    assert "--net-softnet" in tart.calls("run")[-1]["words"]


@pytest.mark.parametrize(("name", "fix"), [("vetu", "v52 or later"), ("tart", "brew install")])
async def test_a_driver_is_not_offered_with_an_old_or_missing_helper(
    name, fix, request, bench_on, monkeypatch
):
    tool = request.getfixturevalue(name)
    monkeypatch.setenv("PATH", str(tool.home))
    for spoil in ((tool.home / "old-helper").touch, tool.helper.unlink):
        spoil()
        probe = await bench_on(tool).driver.probe()
        assert not probe.usable and tool.helper.name in probe.detail and fix in probe.fix


async def test_vetu_is_not_offered_without_a_namespace_unless_the_operator_opens_all(vetu, bench_on):
    (slirp := vetu.home / "slirp4netns").write_text("#!/bin/sh\necho cannot open /dev/net/tun >&2; exit 1")
    slirp.chmod(0o755)
    probe = await bench_on(vetu).driver.probe()
    assert not probe.usable and "/dev/net/tun" in probe.detail and "vm_allowed_networks" in probe.fix
    for opened in ({"vm_allowed_networks": "0.0.0.0/0"}, {"vetu_run_flags": "--net-host"}):
        probe = await bench_on(vetu, **opened).driver.probe()
        assert probe.usable and "filter is off" in " ".join(probe.warnings)


async def test_what_a_guest_needs_to_boot_again_is_synced_before_it_counts_as_started(
    vetu, bench_on, monkeypatch
):
    syncs = Syncs(monkeypatch)
    monkeypatch.setenv("VETU_HOME", str(vetu.home))
    bench = bench_on(vetu)
    machine = bench.driver.machine((await bench.started()).guest_id)
    clone = vetu.home / "vms" / machine.name
    folders = (clone, clone.parent, machine.folder, machine.folder.parent)
    assert not syncs.missing(clone / "config", machine.folder / "access.json", *folders)
