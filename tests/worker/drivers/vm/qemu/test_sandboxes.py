"""Real VMs, through the controller. A boot is slow under emulation, so most tests share one."""

import hashlib
import os
import platform
import shutil
import signal
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler
from types import SimpleNamespace

import psutil
import pytest

from tests.contract.execs import frames_until_closed, timed_out, unique, wait_until_gone
from tests.contract.interpreters import shell_and_context_live_on
from tests.contract.network import FLUSH_THE_RULES
from tests.contract.survival import resumable_execs_go_on
from tests.harness.api import Box, error_of, stream_of
from tests.harness.cluster import Cluster
from tests.harness.tools import need, need_root
from tests.harness.waiting import eventually
from tests.harness.web import web_server
from tests.worker.drivers.vm.qemu.restoring import leave_boot_snapshot

pytestmark = pytest.mark.timeout(900)  # the first test may have to build the image


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A web server on the host's loopback, with the paths that it was asked for."""
    folder, asked = tmp_path_factory.mktemp("site"), []
    (folder / "page").write_text("hello")

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.append(self.path)

    with web_server(partial(Handler, directory=folder)) as port:
        yield SimpleNamespace(port=port, folder=folder, asked=asked)


@pytest.fixture(scope="module")
def fleet(tmp_path_factory, images_dir, site):
    with Cluster(tmp_path_factory.mktemp("vms,with a comma"), default_virtualization="qemu") as cluster:
        cluster.add_worker(
            drivers="qemu",
            qemu_images_dir=images_dir,
            qemu_acceleration="off",
            egress_allow=f"127.0.0.1/32:{site.port}",
        )
        yield cluster


@pytest.fixture(scope="module")
def vm(fleet):
    """A restored one, as most are."""
    leave_boot_snapshot(fleet, fleet.workers[0])
    with fleet.api.create(ttl_seconds=3600) as box:
        assert "-incoming" in qemu_processes(fleet.workers[0])[0].cmdline()
        yield box


def qemu_processes(worker):
    pids = [int(path.read_text().split()[0]) for path in worker.state_dir.glob("qemu/guests/*/pid")]
    found = []
    for pid in pids:
        # One that an earlier worker started is reaped by the host's init, in its own time.
        with suppress(psutil.NoSuchProcess):
            found += [one for one in [psutil.Process(pid)] if one.status() != psutil.STATUS_ZOMBIE]
    return found


def fetch(box, site, host="localhost"):
    """The status and the body, by way of the proxy."""
    url = f"http://{host}:{site.port}/page"
    return box.sh(["curl", "-s", "--noproxy", "", "-x", "127.0.0.1:3128", "-w", " %{http_code}", url])


def test_a_warm_vm_has_its_own_kernel_and_size_serves_both_transports_and_is_gone_after_delete(
    make_cluster, images_dir
):
    pool = '[[pool]]\nimage = "debian"\ncpu = 2\nmin_count = 1\n'
    cluster = make_cluster(default_virtualization="qemu", config=pool)
    # This worker tries the host's hypervisor first.
    worker = cluster.add_worker(
        drivers="qemu", qemu_images_dir=images_dir, cpu_cores=2, memory_mib=768, max_warm_guests=1
    )
    eventually(lambda: cluster.warm(virtualization="qemu") == 1, 240)
    (qemu,), (folder,) = qemu_processes(worker), worker.guest_folders()

    box = cluster.api.create(cpu=2)
    assert (box.created["start_type"], box.created["image"]) == ("warm", "debian")
    release, cores, memory_kib = box.sh("uname -r; nproc; awk '/MemTotal/ {print $2}' /proc/meminfo").split()
    assert "cloud" in release and release != platform.release()
    assert (cores, box.created["memory_mib"]) == ("2", 768)
    assert 680 < int(memory_kib) / 1024 <= 768  # the kernel keeps some for itself
    with box.socket(command="python -c 'print(6 * 7)'; git --version; id -un nobody") as stream:
        assert stream_of(frames_until_closed(stream), "stdout").split()[::4] == [b"42", b"nobody"]

    box.ok("DELETE")
    eventually(lambda: not qemu.is_running() and not folder.exists())


def test_qemu_is_confined_and_holds_no_secret_of_the_worker(fleet, vm):
    (qemu,) = qemu_processes(fleet.workers[0])
    assert 0 not in qemu.uids() and os.getsid(qemu.pid) == qemu.pid
    assert set(qemu.environ()) <= {"PWD", "SHLVL", "_"}
    with open(f"/proc/{qemu.pid}/status") as status:
        assert "Seccomp:\t2\n" in status.read()
    (listener,) = [one for one in qemu.net_connections() if one.status == psutil.CONN_LISTEN]
    assert listener.laddr.ip == "127.0.0.1"
    assert vm.sh("sudo find /etc/ssh /home /root -name '*key*'") == ""
    assert not {"vmx", "svm"} & set(vm.sh("cat /proc/cpuinfo").split())


def test_a_user_acts_through_sudo(vm):
    name = f"/root/{unique()}"
    assert [vm.sh("id -un", **user) for user in ({}, {"user": "root"}, {"user": "65534"})] == [
        "admin",
        "root",
        "nobody",
    ]
    assert vm.sh('echo "$V $HOME"', user="root", env={"V": "a 'b"}) == "a 'b /root"
    assert error_of(vm("POST", "/exec", json={"command": "true", "user": "ghost"})) == (400, "invalid_user")
    vm.write(name, b"\0\xffsecret", user="root")
    assert vm.read(name, user="root") == b"\0\xffsecret"
    assert vm.sh(f"sudo stat -c %U {name}") == "root"
    assert vm("GET", "/files", params={"path": name}).is_client_error


@pytest.mark.parametrize("how", [{"user": "root"}, {}], ids=["as root", "by sudo"])
def test_signals_and_timeouts_reach_roots_processes(vm, how):
    name = f"/tmp/{unique()}"
    stubborn = ["sudo", "sh", "-c", f"trap '' TERM; sleep 600 & echo $! > {name}; echo; wait"]
    exec_id = vm.start(stubborn[1:] if how else stubborn, **how)
    vm.ok("GET", f"/exec/{exec_id}/frames?wait=30")
    vm.ok("DELETE", f"/exec/{exec_id}?signal=KILL")
    assert vm.finish(exec_id).code == 137
    wait_until_gone(vm, name)

    sleeper = ["sudo", "sh", "-c", f"echo $$ > {name}.b; echo set; exec sleep 600"]
    timed_out(vm, sleeper[1:] if how else sleeper, 15, **how)
    wait_until_gone(vm, f"{name}.b")


def test_stats_come_from_the_guests_kernel(vm):
    before = vm.ok("GET", "/stats")
    vm.sh("head -c 32M /dev/zero > /dev/shm/held; fallocate -l 64M big")
    after = vm.ok("GET", "/stats")
    vm.sh("rm /dev/shm/held big")
    assert after["memory_limit_bytes"] == 512 * 2**20
    assert after["memory_used_bytes"] - before["memory_used_bytes"] > 16 * 2**20
    assert after["disk_used_bytes"] - before["disk_used_bytes"] > 60 * 2**20
    assert after["cpu_seconds"] > before["cpu_seconds"] > 0


def test_a_public_vm_gets_out_only_by_the_proxy_and_only_where_the_operator_allows(vm, site):
    assert fetch(vm, site) == fetch(vm, site, "127.0.0.1") == "hello 200"
    with socket.create_server(("127.0.0.1", 0)) as unlisted:
        other = f"http://127.0.0.1:{unlisted.getsockname()[1]}/"
        assert vm.sh(["curl", "-s", "--noproxy", "", "-w", "%{http_code}", other]).endswith("403")
    assert vm.sh(["python3", "-c", FLUSH_THE_RULES], user="root") == "0"
    # Without QEMU's restriction, 10.0.2.2 would be the host's loopback, where the site listens.
    direct = vm.run(["curl", "-s", "-m", "3", "--noproxy", "*", f"http://10.0.2.2:{site.port}/direct"])
    assert direct.code in (7, 28) and "/direct" not in site.asked


def test_other_policies_refuse_what_they_do_not_name(fleet, site):
    with fleet.api.create(network="none") as box:
        assert fetch(box, site).endswith(" 403")
    with fleet.api.create(network={"allow": ["localhost"]}) as box:
        assert fetch(box, site) == "hello 200"
        assert fetch(box, site, "127.0.0.1").endswith(" 403")


def test_sudo_apt_get_installs_through_the_proxy(vm, site, tmp_path):
    control = "Package: greeting\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: a test\n"
    (tmp_path / "DEBIAN").mkdir(0o755)
    (tmp_path / "DEBIAN/control").write_text(control)
    (tmp_path / "greeting").write_text("installed")
    package = site.folder / "greeting.deb"
    subprocess.run([need("dpkg-deb", "dpkg"), "--build", tmp_path, package], check=True, capture_output=True)
    digest = hashlib.sha256(package.read_bytes()).hexdigest()
    entry = f"Filename: greeting.deb\nSize: {package.stat().st_size}\nSHA256: {digest}\n"
    (site.folder / "Packages").write_text(control + entry)
    source = f"deb [trusted=yes] http://localhost:{site.port}/ ./\n"
    vm.write("/etc/apt/sources.list", source.encode(), user="root")
    vm.sh("sudo apt-get update && sudo apt-get install -y greeting", env={"no_proxy": "", "NO_PROXY": ""})
    assert vm.sh("cat /greeting") == "installed"


def test_a_new_worker_adopts_a_running_vm(fleet, vm, site):
    pid = vm.sh("sleep 600 >/dev/null 2>&1 & echo $!")
    fleet.restart(fleet.workers[0])
    vm.sh(f"kill {pid}")
    eventually(lambda: fetch(vm, site) == "hello 200")


def test_a_counter_in_memory_goes_on_after_hibernation_and_the_clock_is_right(fleet, vm, site):
    worker = fleet.workers[0]
    counter = "exec 3<>/tmp/ask; n=0; while read -r _ <&3; do n=$((n + 1)); echo $n >/tmp/answer; done"
    vm.sh(f"mkfifo /tmp/ask /tmp/answer; ({counter}) >/dev/null 2>&1 &")
    count = partial(vm.sh, "echo >/tmp/ask; cat /tmp/answer")
    assert [count(), count()] == ["1", "2"]
    vm.sh("sudo date -s '1 hour ago'")  # as if it were to sleep for an hour

    assert vm.ok("POST", "/hibernate")["kept"] == ["disk", "processes"]
    assert not qemu_processes(worker)
    fleet.restart(worker)
    assert vm.ok("POST", "/wake")["state"] == "running"

    earliest, guest_time, latest = time.time(), float(vm.sh("date +%s.%N")), time.time()
    assert earliest - 2 < guest_time < latest + 2
    assert count() == "3"
    assert fetch(vm, site) == "hello 200"
    assert not list(worker.state_dir.glob("qemu/guests/*/memory*"))


def test_resumable_execs_shells_and_contexts_outlast_hibernation_and_a_new_worker(fleet, vm):
    with shell_and_context_live_on(vm):
        resumable_execs_go_on(vm, lambda: fleet.restart(fleet.workers[0]))


def test_a_fork_has_the_files_and_keys_of_its_own_and_then_diverges(vm):
    name, keys = unique(), "sudo sha256sum /run/traforetto/host_key /run/traforetto/authorized_keys"
    pid = vm.sh(f"echo both > {name}; sleep 600 >/dev/null 2>&1 & echo $!")
    with Box(vm.api, vm.ok("POST", "/fork", json={})) as fork:
        assert fork.sh(f"echo fork >> {name}; cat {name}") == "both\nfork"
        assert vm.sh(f"kill {pid} && echo parent >> {name}; cat {name}") == "both\nparent"
        assert not set(fork.sh(keys).splitlines()) & set(vm.sh(keys).splitlines())


def test_files_outlast_hibernation_a_stop_a_new_worker_and_a_start(fleet, vm):
    name = unique()
    vm.sh(f"echo kept > {name}")
    vm.ok("POST", "/hibernate")
    assert vm.ok("POST", "/stop")["kept"] == ["disk"]
    fleet.restart(fleet.workers[0])
    assert vm.state == "stopped" and not qemu_processes(fleet.workers[0])
    vm.ok("POST", "/start")
    assert vm.sh(f"cat {name}") == "kept"


@contextmanager
def disk_on_a_small_file_system(vm, worker, folder):
    """Gives a function that sets how much room is left there."""
    (disk,) = worker.state_dir.glob("qemu/guests/*/disk.qcow2")

    def leave(size_bytes):
        size = shutil.disk_usage(folder).used + size_bytes
        subprocess.run(["mount", "-o", f"remount,size={size}", folder], check=True)

    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1g", "tmpfs", folder], check=True)
    try:
        vm.ok("POST", "/hibernate")
        disk.symlink_to(shutil.move(disk, folder))
        vm.ok("POST", "/wake")
        yield leave
    finally:
        leave(1 << 30)
        subprocess.run(["umount", "--lazy", folder], check=True)


def test_a_frozen_vm_gives_an_error_and_recovers_when_it_thaws(fleet, vm):
    (qemu,) = qemu_processes(fleet.workers[0])
    qemu.send_signal(signal.SIGSTOP)
    try:
        answer = vm("POST", "/exec?wait=30", json={"command": "true", "timeout_seconds": 3})
    finally:
        qemu.send_signal(signal.SIGCONT)
    assert error_of(answer) == (503, "guest_unreachable")
    eventually(lambda: vm.sh("echo back") == "back", 90)


def test_a_full_host_disk_pauses_a_vm_which_says_so_and_loses_no_write(fleet, vm, tmp_path):
    """It comes last, since the guest's disk goes with that file system."""
    need_root("to mount a small file system")
    with disk_on_a_small_file_system(vm, fleet.workers[0], tmp_path) as leave:
        digest = vm.sh("sync; head -c 24M /dev/urandom | tee /dev/shm/data | md5sum")
        leave(1 << 20)
        writer = vm.start("sleep 1; cp /dev/shm/data data && sync data && echo written")
        eventually(lambda: "the worker's disk is full" in (vm.ok("GET")["error"] or ""), 120, pause=0.5)
        assert error_of(vm("POST", "/stop")) == (507, "disk_full")
        assert vm.state == "error" and qemu_processes(fleet.workers[0])

        leave(256 << 20)
        eventually(lambda: vm.state == "running", 120)
        from_the_disk = "sync; echo 3 | sudo tee /proc/sys/vm/drop_caches >/dev/null; md5sum <data"
        assert (vm.finish(writer).text, vm.sh(from_the_disk)) == ("written", digest)
        assert vm.sh("sudo dmesg | grep -c 'I/O error' || true") == "0"


def test_a_fork_is_refused_when_the_guest_cannot_write_out_its_files(vm):
    vm.sh("mv /usr/bin/sync /usr/bin/sync.away", user="root")
    try:
        refused = vm("POST", "/fork")
    finally:
        vm.sh("mv /usr/bin/sync.away /usr/bin/sync", user="root")
    assert error_of(refused)[1] == "driver_failed" and "sync" in refused.text
