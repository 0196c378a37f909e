from tests.harness.waiting import eventually


def leave_boot_snapshot(cluster, worker):
    """The worker's next guest of the default image and size is then restored."""
    with cluster.create_on(worker, virtualization="qemu"):
        assert list(worker.state_dir.glob("qemu/boots/*"))
    eventually(lambda: not worker.guest_folders())
