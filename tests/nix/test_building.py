"""From a commit to a signed cache, by real Nix."""

import asyncio
from contextlib import suppress

import psutil
import pytest

from tests.harness.waiting import eventually
from traforetto.common.api.nix import parse_reference
from traforetto.reconciler.nix import NixError, NixSettings, build_flake


def vm(text="one", more=""):
    return f"""web = let parts = sh "parts" "mkdir $out; echo {text} >$out/file"; in mkVm {{
      toplevel = parts; kernelPath = "${{parts}}/file"; initrdPath = "${{parts}}/file";
      diskImagePath = "${{parts}}/file"; cmdline = "console=ttyS0"; {more} }};"""


def settings_of(nix):
    return NixSettings(nix_cache=nix.cache, nix_key_file=nix.key_file)


async def test_what_is_built_is_the_commit_and_it_reaches_the_cache_signed(nix, tmp_path):
    first = nix.commit(vm(more='cpu = 2; networkAllowedDomains = [ "example.org" ];'))
    nix.commit(vm("two"))
    nix.git("clone", "--quiet", "--bare", ".", bare := tmp_path / "a clone?#.git")
    fields = await build_flake(settings_of(nix), bare, first, ".#web")
    image = parse_reference(fields.pop("image"))
    assert fields == {
        "virtualization": "qemu",
        "cpu": 2,
        "memory_mib": 1024,
        "network": {"allow": ["example.org"]},
    }
    assert nix("store", "cat", "--store", nix.cache, image.kernelPath) == "one"
    nix(
        "store",
        "verify",
        "--store",
        nix.cache,
        "-n1",
        "--trusted-public-keys",
        nix.public_key,
        image.toplevel,
    )
    assert nix.collect(nix.folder / "store") == set()


async def test_a_commit_that_leaves_the_vm_alone_gives_the_same_fields_and_no_cache_is_needed_for_them(
    nix, tmp_path
):
    first = await build_flake(NixSettings(), nix.repository, nix.commit(vm(), "vms"), "vms#web")
    commit = nix.commit(vm(), README="words")
    nix.git(
        "clone", "--quiet", "--bare", "--depth=1", f"file://{nix.repository}", shallow := tmp_path / "shallow"
    )
    assert await build_flake(NixSettings(), shallow, commit, "web") == first
    assert not nix.cache_dir.exists()


@pytest.mark.parametrize(
    ("outputs", "words"),
    [
        ("", "cannot build it: .*does not provide attribute"),
        ("web = ;", r"cannot build it: syntax error.*flake\.nix:\d+"),
        ('web = sh "x" "echo the cause >&2; exit 1";', "cannot build it: .*the cause"),
        ('web = sh "x" "mkdir $out";', "cannot use its output .*not a regular file"),
        ('web = sh "x" "head -c 9000000 /dev/zero >$out";', "cannot use its output .*over 1,048,576 bytes"),
        ('web = sh "x" "echo {} >$out";', "cannot use its output .*toplevel: is required"),
        (
            vm().replace('"${parts}/file"', '"/boot/vmlinuz"', 1),
            "kernelPath: must be a path in the Nix store",
        ),
        (vm().replace('"${parts}/file"', f'"/nix/store/{"a" * 32}-x"', 1), "a-x, and does not depend on it"),
    ],
    ids=range(8),
)
async def test_a_broken_flake_gives_its_cause(nix, outputs, words):
    with pytest.raises(NixError, match=f"^web: .*{words}"):
        await build_flake(settings_of(nix), nix.repository, nix.commit(outputs), "web")


async def test_a_build_sees_none_of_the_reconcilers_secrets(nix, monkeypatch):
    monkeypatch.setenv("TRAFORETTO_TOKEN", "hidden")
    monkeypatch.setenv("NIX_GREETING", "shown")
    outputs = f"""web = derivation {{ name = "x"; system = "{nix.system}"; builder = "/bin/busybox";
      args = [ "sh" "-c" "echo [$TRAFORETTO_TOKEN,$NIX_GREETING]; exit 1" ]; outputHashAlgo = "sha256";
      outputHash = "{"0" * 64}"; impureEnvVars = [ "TRAFORETTO_TOKEN" "NIX_GREETING" ]; }};"""
    with pytest.raises(NixError, match=r"\[,shown\]"):
        await build_flake(NixSettings(), nix.repository, nix.commit(outputs), "web")


async def test_a_cancelled_build_leaves_no_process(nix):
    earlier = set(psutil.Process().children())

    def building():
        with suppress(psutil.NoSuchProcess):
            for child in set(psutil.Process().children()) - earlier:
                family = [child, *child.children(recursive=True)]
                if any("sleep 600; true" in one.cmdline() for one in family):
                    return family

    commit = nix.commit('web = sh "x" "sleep 600; true";')
    build = asyncio.create_task(build_flake(NixSettings(), nix.repository, commit, "web"))
    started = await asyncio.to_thread(eventually, building)
    build.cancel()
    await asyncio.wait([build])
    eventually(lambda: not any(one.is_running() for one in started))


async def test_a_missing_key_is_named_and_nothing_goes_out_unsigned(nix):
    nix.key_file.unlink()
    with pytest.raises(NixError, match=r"cannot copy it to nix_cache: .*\.secret"):
        await build_flake(settings_of(nix), nix.repository, nix.commit(vm()), "web")
    assert not list(nix.cache_dir.glob("*.narinfo"))


def test_a_cache_needs_a_key():
    with pytest.raises(ValueError, match="nix_cache needs nix_key_file"):
        NixSettings(nix_cache="file:///srv/cache")
