"""The qemu driver with KVM, which an emulated processor offers."""

import psutil


def test_a_guest_runs_under_kvm_and_hibernates(make_cluster):
    cluster = make_cluster(default_virtualization="qemu")
    cluster.api.http.timeout = 900
    slow = {"boot_timeout_seconds": 900, "keepalive_seconds": 60}
    worker = cluster.add_worker(
        drivers="qemu", qemu_images_dir="/srv/in/images", qemu_acceleration="required", **slow
    )
    with cluster.api.create() as box:
        pid = box.sh("echo kept >note; sleep 9000 >/dev/null 2>&1 & echo $!")
        [qemu] = map(psutil.Process, worker.guest_pids())
        assert qemu.cmdline()[qemu.cmdline().index("-accel") + 1] == "kvm"
        assert box.ok("POST", "/hibernate")["kept"] == ["disk", "processes"]
        assert box.sh(f"kill -0 {pid} && cat note") == "kept"
