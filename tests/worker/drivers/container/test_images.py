"""Images that the tests build, from a real registry on loopback and from archives."""

import asyncio
import os
import signal

import pytest

from tests.harness.api import error_of
from tests.harness.cluster import Cluster
from tests.harness.registry import Registry, copy
from tests.harness.tools import need, need_root
from tests.harness.waiting import eventually
from tests.worker.drivers.container.image_building import build, entry, link, write_archive
from traforetto.common.tasks import Tasks
from traforetto.worker.drivers.container.ids import Owners, candidates
from traforetto.worker.drivers.container.images.cache import ContainerImages
from traforetto.worker.drivers.container.settings import ContainerSettings
from traforetto.worker.errors import DriverError, ImageError


@pytest.fixture(scope="module")
def registry(tmp_path_factory):
    need("skopeo", "skopeo")
    with Registry(tmp_path_factory.mktemp("registry")) as registry:
        yield registry


@pytest.fixture(scope="module")
def archives(tmp_path_factory):
    return tmp_path_factory.mktemp("with:colon", numbered=False)


@pytest.fixture(scope="module")
def fleet(tmp_path_factory, registry, archives):
    with Cluster(tmp_path_factory.mktemp("images")) as cluster:
        cluster.add_worker(
            container_registries=f"http://{registry.host}",
            container_archive_dir=archives,
            container_image_mib=8,
            container_image_keep_seconds=3,
        )
        yield cluster


@pytest.fixture
async def images_with(tmp_path, registry):
    tasks = Tasks()

    def make(scheme="single", **settings):
        settings = {"container_registries": f"http://{registry.host}"} | settings
        return ContainerImages(ContainerSettings(**settings), tmp_path, Owners(scheme), tasks)

    yield make
    await tasks.close()


def test_an_image_runs_with_its_env_and_workdir_and_this_platforms_build(fleet, registry):
    ours = build(
        entry("app/note", b"ours"),
        link("proc", "/tmp"),
        Env=["GREETING=a b=c", "PATH=/bin"],
        WorkingDir="/app",
    )
    image = registry.push("tools:1", build(entry("app/note", b"theirs"), machine="s390x"), ours)
    with fleet.api.create(image=image) as box:
        assert box.sh('echo "$GREETING|$PATH|$PWD|$(id -u)"; cat note') == "a b=c|/bin|/app|0\nours"
        assert box.sh("echo $GREETING", env={"GREETING": "mine"}) == "mine"
        box.write("note", b"changed")
        assert box.read("/app/note") == b"changed"
        assert [one["name"] for one in box.ok("GET", "/files/list", params={"path": "."})["entries"]] == [
            "note"
        ]
        assert box.sh("chown 5:5 note; stat -c %u note") == (
            "0" if candidates(None)[0].scheme == "single" else "5"
        )
        assert box.sh("ulimit -u; cat /proc/self/oom_score_adj").split() == ["1024", "1000"]
        assert box.run("cat /proc/1/environ").code != 0
        box.sh("rm -r /app; mkdir /app; echo new > /app/note")
        assert box.sh("cat note") == "new"
        with fleet.api.create(image=image) as other:
            assert other.sh("cat note") == "ours"


def test_both_kinds_of_archive_run_and_a_replaced_one_is_read_again(fleet, archives):
    oci = write_archive(archives / "oci.tar", build(entry("note", b"first")))
    copy(
        f"oci-archive:{write_archive(fleet.folder / 'a.tar', build(entry('note', b'saved')), for_skopeo=True)}",
        f"docker-archive:{fleet.folder}/b.tar",
    )
    (fleet.folder / "b.tar").rename(archives / "docker.tar")
    for name, expected in (("docker.tar", "saved"), ("oci.tar", "first"), ("oci.tar", "second")):
        if expected == "second":
            write_archive(oci, build(entry("note", b"second")))
        with fleet.api.create(image=f"archive:{name}") as box:
            assert box.sh("cat /note") == expected


def test_an_image_that_cannot_be_used_is_refused_with_the_cause(fleet, registry, archives):
    (archives / "text.tar").write_text("not an archive")
    write_archive(archives / "foreign.tar", build(machine="s390x", shell=False))
    write_archive(archives / "bare.tar", build(entry("app"), shell=False))
    for image, cause in {
        f"{registry.host}/absent": "unknown",
        registry.push("big", build(entry("zeros", bytes(9 << 20)))): "over 8 MiB",
        "archive:absent.tar": "no such file",
        "archive:text.tar": "not a whole tar file",
        "archive:foreign.tar": "linux/s390x",
        "archive:bare.tar": "no /bin/sh",
    }.items():
        response = fleet.api("POST", "/sandboxes", json={"image": image})
        assert error_of(response) == (400, "image_unavailable")
        assert cause in response.json()["error"]["message"]


def test_an_image_is_collected_only_once_no_guest_rests_on_it(fleet, archives):
    write_archive(archives / "kept.tar", build(entry("note", b"kept")))
    images = fleet.workers[0].state_dir / "container/images"
    with fleet.api.create(image="archive:kept.tar") as box:
        box.ok("POST", "/stop")
        (kept,) = [note.parents[1] for note in images.glob("*/root/note") if note.read_text() == "kept"]
        (images / "host-older").mkdir()
        eventually(lambda: not (images / "host-older").exists())
        box.ok("POST", "/start")
        assert box.sh("cat /note") == "kept"
    eventually(lambda: not kept.exists())


async def test_an_image_is_pulled_once_and_a_moved_tag_is_noticed(images_with, registry):
    name = registry.push("moving", build(entry("note", b"1")))
    images, before = images_with(), len(registry.downloads())
    (first,) = set(await asyncio.gather(images.resolve(name), images.resolve(f"{name}:latest")))
    assert await images.resolve(f"{name}@{first.replace('-', ':').partition('.')[0]}") == first
    assert len(registry.downloads()) - before == 3  # the config and two layers

    registry.push("moving", build(entry("note", b"2")))
    assert await images.resolve(name) == first
    checking = images_with(container_tag_check_seconds=0.01)
    async with asyncio.timeout(60):
        while (second := await checking.resolve(name)) == first:
            await asyncio.sleep(0.05)
    assert (images.folder / second / "root/note").read_text() == "2"


async def test_a_cached_image_outlasts_a_silent_registry_and_a_missing_skopeo(
    images_with, registry, monkeypatch
):
    name = registry.push("cached", build())
    version = await images_with().resolve(name)
    os.kill(registry.process.pid, signal.SIGSTOP)
    try:
        assert await images_with().resolve(name) == version
    finally:
        os.kill(registry.process.pid, signal.SIGCONT)
    monkeypatch.setenv("PATH", "/nowhere")
    assert await images_with().resolve(name) == await images_with("own").resolve(name) == version
    with pytest.raises(ImageError, match="install the package skopeo"):
        await images_with().resolve(f"{name}:other")


async def test_plain_http_takes_the_setting(images_with, registry):
    with pytest.raises(DriverError, match="HTTP response to HTTPS"):
        await images_with(container_registries=registry.host).resolve(f"{registry.host}/cached")


def test_container_uid_keeps_guests_to_that_one_account(make_cluster, archives):
    need_root("to choose a guest's account")
    write_archive(archives / "single.tar", build(entry("note")))
    cluster = make_cluster()
    worker = cluster.add_worker(container_uid=1_800_000_001, container_archive_dir=archives)
    assert "unset container_uid" in str(worker.logs("driver_warning"))
    with cluster.api.create(image="archive:single.tar") as box:
        assert box.sh("chown 5:5 /note; stat -c %u /note; grep CapEff /proc/self/status").split()[::2] == [
            "0",
            "0" * 16,
        ]
        assert (worker.guest_folders()[0] / "image/root/note").stat().st_uid == 1_800_000_001
