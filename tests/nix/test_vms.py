"""Real VMs from real builds. With no nixpkgs, the derivations copy the files of the tests' Debian image."""

import json
import subprocess
from pathlib import Path

import pytest

from tests.harness.api import Box, error_of
from tests.harness.nix import ROOT, Nix, paths_in
from tests.harness.sdk import Cli, variables_for
from tests.harness.vm_image import vm_images_dir
from tests.harness.waiting import eventually
from tests.storage.trees import save
from traforetto.common.api.nix import parse_file

pytestmark = pytest.mark.timeout(900)  # the first test may have to build the image
ODD = """a=1,b=2,,file=x c="$(d) 'e';" %41+T\\n"""


@pytest.fixture(scope="module")
def nix(tmp_path_factory):
    debian, inputs = vm_images_dir() / "debian", tmp_path_factory.mktemp("inputs")
    for name in ("kernel", "initrd"):
        (inputs / name).write_bytes((debian / name).read_bytes())
    convert = ["qemu-img", "convert", "-f", "raw", "-O", "qcow2", debian / "disk.raw", inputs / "disk"]
    subprocess.run(convert, check=True)
    made = Nix(tmp_path_factory.mktemp("nix"), inputs)
    yield made
    made.collect(made.folder / "store")
    for large in (inputs / "disk", *made.cache_dir.glob("nar/*")):
        large.unlink()


def vm(words, memory_mb=512, domains=""):
    return f"""web = let
      copy = name: sh name "cp /inputs/${{name}} $out";
      system = sh "system" "mkdir $out; ln -s ${{copy "kernel"}} $out/kernel";
    in mkVm {{
      toplevel = system; kernelPath = "${{system}}/kernel"; initrdPath = copy "initrd"; diskImagePath = copy "disk";
      cmdline = "root=/dev/vda console=ttyS0 " + {json.dumps(words)};
      memoryMb = {memory_mb}; networkAllowedDomains = [ {domains} ];
    }};"""


def nix_worker(cluster, nix, **settings):
    """It has no image folder."""
    options = {"drivers": "qemu", "qemu_acceleration": "off", "qemu_images_dir": cluster.folder / "none"}
    return cluster.add_worker(nix_caches=nix.cache, nix_trusted_keys=nix.public_key, **options | settings)


def published(nix, outputs):
    nix.publish(output := nix.build(outputs, "web"), key_file=nix.key_file)
    return Path(f"{nix.folder}/store{output}")


def boot_as_the_guest_module_does(box):
    """From its next boot on, the NixOS module's script gives this Debian its keys and its network."""
    boot = "/usr/lib/traforetto/boot"
    mounts = box.read(boot).decode().partition("ip link set lo up\n")[0]
    sshd = (
        "/usr/sbin/sshd -D -h /run/traforetto/host_key -o AuthorizedKeysFile=/run/traforetto/authorized_keys"
    )
    rest = f"""ip link set lo up
        mkdir /run/bin; ln -s /bin/busybox /run/bin/ip
        PATH=/usr/sbin:/usr/bin:/run/bin PYTHONPATH=/usr/lib/traforetto bash /setup && echo by the module >/run/set-up
        echo 'exec {sshd}' >/run/sshd.sh; echo 'traforetto: ready'
    """
    box.write("/setup", (ROOT / "deploy/nix/guest-setup.sh").read_bytes(), user="root")
    box.write(boot, (mounts + rest).encode(), user="root", mode="755")


def test_a_commit_becomes_a_vm_and_the_next_commit_replaces_it(make_cluster, nix):
    cluster = make_cluster()
    nix_worker(cluster, nix)
    cli = Cli(**variables_for(cluster), **nix.env)

    def settled(outputs, **files):
        nix.commit(outputs, **files)
        flags = ("--once", "--nix-cache", nix.cache, "--nix-key-file", nix.key_file)
        with cli.start("reconcile", nix.repository, *flags) as reconciler:
            said = reconciler.communicate()
        assert reconciler.returncode == 0, said
        (only,) = cluster.api.ok("GET", "/sandboxes")["sandboxes"]
        return Box(cluster.api, only)

    table = {"traforetto.toml": '[[sandbox]]\nname = "web"\nflake = ".#web"\n'}
    first = settled(vm("release=first", 400, '"example.org"'), **table)
    assert "release=first" in first.sh("cat /proc/cmdline")
    assert 320 < int(first.sh("awk '/MemTotal/ {print $2}' /proc/meminfo")) / 1024 <= 400
    assert first.ok("GET", "/network")["network"] == {"allow": ["example.org"]}
    assert settled(vm("release=first", 400, '"example.org"'), README="another file").id == first.id

    second = settled(vm("release=second"))
    assert second.id != first.id and "release=second" in second.sh("cat /proc/cmdline")
    assert second.ok("GET", "/network")["network"] == "none"


def test_it_is_warm_forks_hibernates_and_is_saved_and_its_paths_last_as_long_as_its_guests(make_cluster, nix):
    file = published(nix, vm(ODD))
    image = parse_file(file.read_bytes()).reference
    cluster = make_cluster(config=f'[[pool]]\nvirtualization = "qemu"\nimage = "{image}"\nmin_count = 1\n')
    worker = nix_worker(cluster, nix, max_warm_guests=1)
    store, cli = worker.state_dir / "qemu/nix/store", Cli(**variables_for(cluster))
    eventually(lambda: cluster.warm(image=image) == 1, 400)
    assert len(closure := nix.collect(store)) == 4

    parent = Box(cluster.api, json.loads(cli.ok("create", "--nix", file, "--json")))
    assert (parent.created["start_type"], parent.created["image"]) == ("warm", image)
    assert parent.sh("cat /proc/cmdline").startswith(f"root=/dev/vda console=ttyS0 {ODD} ")
    assert " nix:system " in cli.ok("ls")
    pid = parent.sh("echo kept >file; sleep 600 >/dev/null 2>&1 & echo $!")
    parent.ok("POST", "/hibernate")
    worker.settings["max_warm_guests"] = 0
    cluster.restart(worker)
    assert nix.collect(store) == closure
    parent.sh(f"kill {pid}")

    child = Box(cluster.api, parent.ok("POST", "/fork"))
    parent.ok("DELETE")
    eventually(lambda: len(worker.guest_folders()) == 1)
    assert nix.collect(store) == closure and child.sh("cat file") == "kept"
    boot_as_the_guest_module_does(child)
    save(child, "env")
    child.ok("DELETE")
    eventually(lambda: not worker.guest_folders())
    assert nix.collect(store) == set()
    with cluster.api.create(image="saved:env") as restored:
        assert restored.sh("cat file /run/set-up") == "kept\nby the module"


def test_a_create_goes_only_to_a_worker_that_fetches_and_an_unsigned_one_is_refused(make_cluster, nix):
    outputs = """web = let top = sh "unsigned" "echo >$out"; in mkVm {
      toplevel = top; kernelPath = top; initrdPath = top; diskImagePath = top; cmdline = "quiet"; };"""
    nix.publish(output := nix.build(outputs, "web"))
    body = parse_file(nix("store", "cat", output).encode()).create_fields()
    cluster = make_cluster()
    cluster.add_worker(drivers="qemu,container", qemu_images_dir=vm_images_dir(), qemu_acceleration="off")
    cluster.wait_until_settled()
    answer = cluster.api("POST", "/sandboxes", json=body)
    assert error_of(answer) == (400, "unsatisfiable") and "nix_caches" in answer.text

    worker = nix_worker(cluster, nix)
    for _ in range(3):
        answer = cluster.api("POST", "/sandboxes", json=body)
        assert error_of(answer) == (400, "image_unavailable") and "-unsigned is not signed" in answer.text
    assert not worker.guest_folders() and not paths_in(worker.state_dir / "qemu/nix/store")
