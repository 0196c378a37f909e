"""Containers and volumes that 9416dda stored as folders, before a root worker made disk images."""

from tests.harness.api import Box
from tests.harness.release import release_env, upgrade
from tests.harness.waiting import eventually
from tests.storage.test_full_disks import NO_SPACE, fill
from tests.storage.test_volumes import make


def test_they_open_whole_and_get_the_new_limits(make_cluster):
    cluster = make_cluster(env=release_env("9416dda"))
    cluster.add_worker(container_disk_mib=16)
    make(cluster.api, "data", size_mib=8)
    running, stopped = (cluster.api.create(volumes={"/data": "data"}) for _ in range(2))
    stopped.sh("echo stopped >note; echo shared >/data/note")
    stopped.ok("POST", "/snapshots", json={"name": "env"})
    stopped.ok("POST", "/stop")
    running.sh("echo running >note; head -c 9M /dev/zero >one; head -c 9M /dev/zero >two")
    eventually(lambda: running.run("echo more >more").code != 0)

    upgrade(cluster)

    eventually(lambda: NO_SPACE in running.run("head -c 8K /dev/zero >>more").stderr)
    running.sh("echo again >>/data/note; rm one two")
    eventually(lambda: running.run("head -c 8K /dev/zero >>more").code == 0)
    cluster.wait_until_settled()
    stopped.ok("POST", "/start")
    running.ok("POST", "/restart")
    new = cluster.api.create(image="saved:env", volumes={"/data": "data"})
    for box, note in (
        (running, "running"),
        (Box(cluster.api, stopped.ok("POST", "/fork")), "stopped"),
        (new, "stopped"),
    ):
        assert box.sh("cat note /data/note").split() == [note, "shared", "again"]
    fill(new, "/data")
    new.sh("head -c 1M /dev/zero >own")
