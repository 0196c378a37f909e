"""The shipped flake, evaluated by real Nix. A few lines stand in for nixpkgs, so NixOS never checks the options."""

import configparser
import json
import shutil
import subprocess

import pytest

from tests.harness.nix import ROOT
from traforetto.common.api.nix import parse_file

STORE = "/nix/store/" + "a" * 32
STAND_INS = """
  lib = {
    mkIf = condition: value: if condition then value else null;
    mkDefault = value: value;
  };
  named = name: "@STORE@-${name}";
  pkgs = builtins.listToAttrs (map (name: { inherit name; value = named name; }) [
    "git" "gnutar" "iproute2" "kmod" "openssh" "python3" "qemu_kvm" "skopeo" "socat" "util-linux"
  ]) // {
    inherit lib;
    path = ./nixpkgs;
    stdenv.hostPlatform.isAarch64 = false;
    writeText = name: text: text;
    linkFarm = name: links: toString (builtins.attrNames (builtins.readDir (builtins.head links).path));
    formats.toml = _: { generate = name: settings: "/etc/traforetto/${name}"; };
  };
""".replace("@STORE@", STORE)


@pytest.fixture
def evaluate(nix):
    """Gives the value of an expression in which the flake is `shipped`."""
    flake = nix.folder / "flake"
    for part in ("deploy/nix", "worker/agent/relay"):
        shutil.copytree(ROOT / part, flake / part)
    shutil.copy(ROOT / "flake.nix", flake)
    (nix.folder / "nixpkgs/nixos/lib").mkdir(parents=True)
    (nix.folder / "nixpkgs/nixos/lib/make-disk-image.nix").write_text(
        f'given: "{STORE}-disk-${{given.format}}-${{given.additionalSpace}}"'
    )

    def value_of(expression):
        text = f'let shipped = builtins.getFlake "path:{flake}"; {STAND_INS} in {expression}'
        (file := nix.folder / "expression.nix").write_text(text)
        return json.loads(
            nix("eval", "--json", "--store", "local?root=" + str(nix.folder / "store"), "-f", file)
        )

    value_of.flake = flake
    return value_of


def test_nix_takes_the_flake_with_no_network(nix, evaluate):
    nix("flake", "check", "--offline", f"path:{evaluate.flake}")


def test_a_nixos_system_gives_a_file_that_create_takes(evaluate):
    text = evaluate("""shipped.lib.mkNixosVm { memoryMb = 2048; nixos = { inherit pkgs; config = {
      networking.hostName = "web";
      boot = { inherit ((shipped.nixosModules.guest { inherit lib pkgs; }).boot) kernelParams; };
      system.build = { toplevel = named "system"; kernel = named "linux"; initialRamdisk = named "initrd"; };
      system.boot.loader = { kernelFile = "bzImage"; initrdFile = "initrd"; };
    }; }; }""")
    assert parse_file(text.encode()).model_dump() == {
        "toplevel": f"{STORE}-system",
        "kernelPath": f"{STORE}-linux/bzImage",
        "initrdPath": f"{STORE}-initrd/initrd",
        "diskImagePath": f"{STORE}-disk-qcow2-4096M/nixos.qcow2",
        "cmdline": f"init={STORE}-system/init console=ttyS0 net.ifnames=0 systemd.ssh_auto=no",
        "cpu": 1,
        "memoryMb": 2048,
        "networkAllowedDomains": [],
    }


def test_the_guest_module_has_the_whole_relay_and_scripts_that_parse(evaluate):
    units = evaluate("shipped.nixosModules.guest { inherit lib pkgs; }")["systemd"]["services"]
    relay = sorted(path.name for path in (ROOT / "worker/agent/relay").glob("*.py"))
    assert units["traforetto-setup"]["environment"]["PYTHONPATH"].split() == relay
    assert units["traforetto-sshd"]["postStart"] == "echo 'traforetto: ready' >/dev/ttyS0"
    subprocess.run(["sh", "-n"], input=units["traforetto-setup"]["script"], text=True, check=True)


def services(evaluate, settings="{ }", enable="true"):
    one = f'{{ enable = {enable}; settings = {settings}; environmentFile = "-/etc/traforetto/environment"; }}'
    return evaluate(f"""(shipped.nixosModules.default {{ inherit lib pkgs; config = {{
      nix.package = named "nix";
      services.traforetto = {{ package = "/opt/traforetto"; controller = {one}; worker = {one}; hub = {one}; }};
    }}; }}).config""")


@pytest.mark.parametrize("name", ["controller", "worker", "hub"])
def test_a_nixos_service_is_the_shipped_unit(evaluate, name):
    unit = configparser.ConfigParser()
    unit.optionxform = str
    unit.read(ROOT / f"deploy/systemd/traforetto-{name}.service")
    made = services(evaluate)["systemd"]["services"][f"traforetto-{name}"]["serviceConfig"]
    assert {key: "yes" if value is True else str(value) for key, value in made.items()} == dict(
        unit["Service"]
    )


def test_services_are_off_until_enabled_and_take_no_secret_into_the_store(evaluate):
    off = services(evaluate, enable="false")
    assert [off["users"], *off["systemd"]["services"].values()] == [None] * 4
    assert all(one["assertion"] for one in off["assertions"])
    assert not any(one["assertion"] for one in services(evaluate, '{ jwt_secret = "x"; }')["assertions"])
