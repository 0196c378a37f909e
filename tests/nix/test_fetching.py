"""What a worker takes from a real cache, what it refuses, and how long it keeps it."""

import asyncio
import re
import shutil
import subprocess
import threading
from contextlib import asynccontextmanager, suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler

import pytest

from tests.harness.nix import paths_in
from tests.harness.tools import need
from tests.harness.web import web_server
from traforetto.common.api.nix import NixImage
from traforetto.worker.drivers.vm.nix.images import NixImages
from traforetto.worker.drivers.vm.settings import VmImageSettings
from traforetto.worker.errors import DiskShortageError, DriverError, ImageError

FILES = "mkdir $out; cd $out; echo K >kernel; echo I >initrd; echo D >disk"


def image_of(top, disk="disk", cmdline="console=ttyS0"):
    files = {"kernelPath": f"{top}/kernel", "initrdPath": f"{top}/initrd", "diskImagePath": f"{top}/{disk}"}
    return NixImage(toplevel=top, cmdline=cmdline, **files).reference


def built(nix, script="", signed=True):
    top = nix.build(f'top = sh "top" "{FILES}; {script}";', "top")
    nix.publish(top, key_file=nix.key_file if signed else None)
    return top


@pytest.fixture
def store(tmp_path):
    return tmp_path / "state ?%41/store"


@pytest.fixture
def worker(nix, store):
    def start(caches=(nix.cache,), keys=(nix.public_key,)):
        return NixImages(VmImageSettings(nix_caches=caches, nix_trusted_keys=keys), store.parent)

    return start


@pytest.fixture
def collect(nix, store, tmp_path):
    def run():
        nix("store", "gc", "--store", f"local?root={tmp_path}/state%20%3F%2541/store")
        return paths_in(store)

    return run


async def disk_of(images, reference, guest):
    return await images.files_for(reference, guest) / "disk.raw"


async def test_the_very_files_of_the_closure_are_taken_and_the_cache_is_then_not_needed(
    nix, worker, store, tmp_path
):
    top = built(nix, 'ln -s ${sh "other" "mkdir $out; echo linked >$out/x"} folder; ln -s ./folder/x link')
    images = worker(caches=[f"file://{tmp_path}/empty", nix.cache])
    version = await images.pin(reference := image_of(top, "link"))
    (other,) = paths_in(store) - {top}
    assert (await disk_of(images, reference, tmp_path)).samefile(f"{store}{other}/x")

    assert not (tmp_path / "empty").exists()

    shutil.rmtree(nix.cache_dir)
    assert await worker().pin(reference) == version != await worker().pin(image_of(top, "link", "quiet"))


async def test_links_lead_nowhere_but_into_the_closure(nix, worker, store, tmp_path):
    (tmp_path / "private").write_text("of the host")
    neighbour = built(nix, "echo other >disk")
    await worker().pin(image_of(neighbour))
    # Written backwards, so that Nix sees no reference to it.
    hidden = f"$(echo {neighbour[::-1]} | rev)"
    links = f"ln -s {tmp_path}/private a; ln -s ../../../../../../private b; ln -s {tmp_path} c; ln -s e e; mkdir f"
    top = built(nix, links)
    for name, words in (
        *((name, "leads out of the image's signed closure") for name in ("a", "b", "c/private")),
        ("e", "too many links"),
        ("f", "is not a file"),
        ("absent", "is not a file"),
    ):
        with pytest.raises(ImageError, match=words):
            await worker().pin(image_of(top, name))
    assert paths_in(store) == {neighbour}

    top = built(nix, f"ln -s {hidden}/disk d")
    with pytest.raises(ImageError, match="leads out of the image's signed closure"):
        await worker().pin(image_of(top, "d"))


async def test_every_path_needs_a_trusted_signature_and_one_that_comes_later_counts(nix, worker, store):
    top = built(nix, 'echo ${sh "below" "echo >$out"} >refers', signed=False)
    sign = partial(nix, "store", "sign", "--store", nix.cache, "--key-file")
    with pytest.raises(ImageError, match="is not signed by any"):
        await worker().pin(image_of(top))
    sign(nix.new_key("test-1")[0], "-r", top)  # the trusted key's name, and nothing more
    with pytest.raises(ImageError, match="is not signed by any"):
        await worker().pin(image_of(top))
    sign(nix.key_file, top)
    with pytest.raises(ImageError, match="-below is not signed by any"):
        await worker().pin(image_of(top))
    assert paths_in(store) == set()
    sign(nix.key_file, "-r", top)
    await worker().pin(image_of(top))


async def test_a_content_addressed_path_needs_one_too_even_if_it_is_in_the_store(
    nix, worker, store, tmp_path
):
    (folder := tmp_path / "parts").mkdir()
    for name in ("kernel", "initrd", "disk"):
        (folder / name).write_text(name)
    nix.publish(top := nix("store", "add-path", folder))
    # Nix itself takes it, with no key at all.
    nix("copy", "--from", nix.cache, "--to", f"local?root={tmp_path}/state%20%3F%2541/store", top)
    assert paths_in(store) == {top}
    with pytest.raises(ImageError, match="is not signed by any"):
        await worker().pin(image_of(top))


async def test_a_key_that_is_no_longer_trusted_takes_its_cached_images_along(nix, worker, store):
    version = await worker().pin(image_of(top := built(nix)))
    new_key, public = nix.new_key("test-2")
    assert await worker(keys=[public, nix.public_key]).pin(image_of(top)) == version
    with pytest.raises(ImageError, match="is not signed by any"):
        await worker(keys=[public]).pin(image_of(top))
    assert paths_in(store) == set()
    nix.publish(top, key_file=new_key)
    assert await worker(keys=[public]).pin(image_of(top)) == version


async def test_a_cache_that_changes_the_content_is_found_out(nix, worker, store):
    top = built(nix, "echo genuine >disk")
    (nar,) = nix.cache_dir.glob("nar/*")
    nar.write_bytes(nar.read_bytes().replace(b"genuine", b"changed"))
    with pytest.raises(DriverError, match="hash mismatch"):
        await worker().pin(image_of(top))
    assert paths_in(store) == set()


async def test_a_cache_over_http_works_and_its_password_is_never_shown(nix, worker):
    top = built(nix)

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            self.send_error(400) if self.path.startswith("/broken") else super().do_GET()

    with web_server(partial(Handler, directory=nix.cache_dir)) as port:
        url = f"http://user:hunter2@127.0.0.1:{port}"
        for cache, kind, words in (
            (url, ImageError, "is not there"),
            (f"{url}/broken", DriverError, "400"),
        ):
            with pytest.raises(DriverError, match=words) as caught:
                await worker([cache]).pin(image_of(f"/nix/store/{'a' * 32}-absent"))
            assert caught.type is kind and "hunter2" not in str(caught.value)
        await worker([f"{url}/broken", url]).pin(image_of(top))


async def test_a_qcow2_disk_must_stand_alone_and_a_raw_one_is_never_probed(nix, worker, tmp_path):
    qemu_img = need("qemu-img", "qemu-utils")
    (raw := tmp_path / "raw").write_bytes(b"content".ljust(2**20, b"\0"))
    for words in (
        f"convert -c -f raw -O qcow2 {raw} whole",
        f"convert -f raw -O qcow2 -o compat=0.10 {raw} old",
        f"create -f qcow2 -F raw -b {raw} backed",
        f"create -f qcow2 -o data_file={tmp_path}/data outside 1M",
        f"create -f vmdk -o subformat=monolithicFlat {nix.inputs}/vmdk 1M",
    ):
        subprocess.run([qemu_img, *words.split()], cwd=nix.inputs, check=True, capture_output=True)
    top, images = built(nix, "cp /inputs/* .; head -c 90 whole >cut"), worker()
    for name, words in (
        ("backed", "names a backing file"),
        ("outside", "names a data file"),
        ("cut", "damaged"),
    ):
        with pytest.raises(ImageError, match=words):
            await images.pin(image_of(top, name))
    for name, same in (("whole", raw), ("old", raw), ("vmdk", nix.inputs / "vmdk")):
        assert (await disk_of(images, image_of(top, name), tmp_path)).read_bytes() == same.read_bytes()


async def test_paths_are_kept_while_any_guest_has_them_and_no_longer(nix, worker, collect, tmp_path):
    reference, images = image_of(built(nix, 'echo ${sh "below" "echo >$out"} >refers')), worker()
    version = await images.pin(reference)
    for guest in (guests := [tmp_path / "first", tmp_path / "second"]):
        guest.mkdir()
        await images.hold(reference, guest)
    shutil.rmtree(guests[0])
    await images.evict(version)
    assert len(collect()) == 2
    shutil.rmtree(guests[1])
    assert collect() == set()

    await images.pin(reference)
    assert collect() == set()  # between a create's look-up and its boot
    guests[0].mkdir()
    await images.hold(reference, guests[0])
    assert (await disk_of(images, reference, guests[0])).read_text() == "D\n"
    assert len(collect()) == 2


async def test_images_that_share_a_path_can_be_fetched_at_once(nix, worker):
    shared = 'echo ${sh "shared" "head -c 100000 /dev/zero >$out"}'
    tops, together = [built(nix, f"{shared} >{name}") for name in "ab"], threading.Barrier(2)

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            if self.path.startswith("/nar/"):  # held until the other copy wants its own, if it ever does
                with suppress(threading.BrokenBarrierError):
                    together.wait(2)
            super().do_GET()

    with web_server(partial(Handler, directory=nix.cache_dir)) as port:
        images = worker([f"http://127.0.0.1:{port}"])
        versions = await asyncio.gather(*(images.pin(image_of(top)) for top in tops))
    assert {one.version for one in images.cached()} == set(versions) and len(set(versions)) == 2


async def test_an_eviction_frees_what_no_other_image_needs(nix, worker, store):
    shared, images = 'echo ${sh "shared" "head -c 100000 /dev/zero >$out"}', worker()
    first, second = built(nix, f"{shared} >a"), built(nix, f"{shared} >b")
    versions = await asyncio.gather(*(images.pin(image_of(top)) for top in (first, second)))
    assert {one.version for one in images.cached() if 100_000 < one.size_bytes < 110_000} == set(versions)
    await images.evict(versions[0])
    assert sorted(path[44:] for path in paths_in(store)) == ["shared", "top"] and second in paths_in(store)
    await images.evict(versions[1])
    assert (images.cached(), paths_in(store), list(store.parent.glob("discarded/*"))) == ([], set(), [])


async def test_the_disk_is_asked_for_before_the_download_and_a_cancelled_pull_leaves_no_root(
    nix, worker, store, collect
):
    need("qemu-img", "qemu-utils")
    subprocess.run(["qemu-img", "create", "-q", "-f", "qcow2", nix.inputs / "big", "1G"], check=True)
    reference, claims = image_of(built(nix, "cp /inputs/big ."), "big"), []

    @asynccontextmanager
    async def permit(failure, at):
        async def claim(size):
            claims.append((size, len(paths_in(store))))
            if len(claims) == at:
                raise failure

        yield claim

    with pytest.raises(DiskShortageError):
        await worker().pin(reference, partial(permit, DiskShortageError(), 1))
    with pytest.raises(asyncio.CancelledError):
        await worker().pin(reference, partial(permit, asyncio.CancelledError(), 3))
    assert [count for _, count in claims] == [0, 0, 1] and 100_000 < claims[1][0] < claims[2][0]
    assert collect() == set() and worker().cached() == []


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"nix_caches": "file:///srv/cache"}, "nix_caches needs nix_trusted_keys"),
        ({"nix_caches": "/srv/cache"}, "must be a binary cache"),
        ({"nix_trusted_keys": f"test-1:{'A' * 86}=="}, "not the secret one"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        VmImageSettings(**settings)
