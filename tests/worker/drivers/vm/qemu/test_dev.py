from tests.cli.test_dev_restarts import running, wait_until_nothing_is_left
from tests.harness.cluster import free_port


def test_a_killed_dev_keeps_a_hibernated_vms_processes_and_a_running_vms_last_writes(tmp_path, images_dir):
    port = free_port()
    flags = ["--no-hub", "--drivers=qemu", "--default-virtualization=qemu", "--max-warm-guests=0"]
    flags += [f"--qemu-images-dir={images_dir}", "--qemu-acceleration=off", "--cpu-cores=2"]
    with running(tmp_path, port, *flags) as dev:
        asleep, awake = dev.api.create(memory_mib=512), dev.api.create(memory_mib=512)
        pid = asleep.sh("sleep 999 >/dev/null 2>&1 & echo $!")
        asleep.ok("POST", "/hibernate")
        awake.sh("echo unsynced >note")
        started = dev.descendants()
        dev.process.kill()
    wait_until_nothing_is_left(started, tmp_path)

    with running(tmp_path, port, *flags) as dev:
        asleep.api = awake.api = dev.api
        assert asleep.ok("GET")["kept"] == ["disk", "processes"]
        asleep.sh(f"kill -0 {pid}")
        awake.ok("POST", "/start")
        assert awake.sh("cat note") == "unsynced"
        asleep.ok("DELETE")
        awake.ok("DELETE")
