"""The JSON file of a VM, and the reference that stands for it."""

import json
import string

import pytest
from hypothesis import given, strategies

from tests.harness.sdk import Cli
from traforetto.common.api.models import CreateRequest
from traforetto.common.api.nix import is_nix, parse_file, parse_reference, short_name
from traforetto.common.api.storage import without_digest

pytestmark = pytest.mark.quick


A, B, C, D = (letter * 32 for letter in "abcd")
TOPLEVEL = f"/nix/store/{A}-nixos-system-web-25.05.20250601.0123abc"
FILE = {
    "toplevel": TOPLEVEL,
    "kernelPath": f"/nix/store/{B}-linux-6.12.31/bzImage",
    "initrdPath": f"{TOPLEVEL}/initrd",
    "diskImagePath": f"/nix/store/{D}-disk+image/nixos.qcow2",
    "cmdline": f"init={TOPLEVEL}/init console=ttyS0,115200",
    "cpu": 2,
    "memoryMb": 700,
    "networkAllowedDomains": ["example.org", "*.example.org"],
}


def parsed(**changes):
    return parse_file(json.dumps(FILE | changes).encode())


def test_the_file_gives_the_fields_of_a_create_and_the_spelling_of_the_reference_never_changes():
    fields = parsed().create_fields()
    assert fields == {
        "image": f"nix:{A}-nixos-system-web-25.05.20250601.0123abc:{B}-linux-6.12.31/bzImage:+T/initrd:"
        f"{D}-disk+2Bimage/nixos.qcow2:init+3D+T/init+20console+3DttyS0+2C115200",
        "virtualization": "qemu",
        "cpu": 2,
        "memory_mib": 700,
        "network": {"allow": ["example.org", "*.example.org"]},
    }
    assert short_name(fields["image"]) == "nix:nixos-system-web-25.05.20250601.0123abc"
    assert not is_nix("nix:2.8") and short_name("nix:2.8") == "nix:2.8"


def test_no_domains_is_no_network_and_neither_they_nor_the_size_make_another_image():
    other = parsed(networkAllowedDomains=[], cpu=1, memoryMb=64)
    assert (other.create_fields()["network"], other.reference) == ("none", parsed().reference)


WORDS = strategies.sampled_from([*string.punctuation.replace('"', ""), " x", "+T", "+20", '"a b"', TOPLEVEL])


@given(strategies.lists(WORDS, max_size=20))
def test_any_command_line_comes_back_from_a_reference_that_a_create_takes(words):
    cmdline = "x" + "".join(words)
    reference = CreateRequest(image=parsed(cmdline=cmdline).reference).image
    assert is_nix(reference) and without_digest(reference) == reference
    assert parse_reference(reference).model_dump() == dict(list(FILE.items())[:4], cmdline=cmdline)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_that_an_editor_saved_is_the_same_file(encoding):
    text = json.dumps(FILE | {"cmdline": FILE["cmdline"] + "\n"}, indent=2).replace("\n", "\r\n")
    assert parse_file(text.encode(encoding)) == parsed()


@pytest.mark.parametrize("name", FILE)
def test_every_field_is_required(name):
    with pytest.raises(ValueError, match=f"^{name}: is required$"):
        parse_file(json.dumps({key: FILE[key] for key in FILE if key != name}).encode())


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("kernelPath", "/boot/vmlinuz", "in the Nix store"),
        ("kernelPath", "/nix/store", "in the Nix store"),
        ("kernelPath", "/nix/store/.links/x", "in the Nix store"),
        ("kernelPath", f"/nix/store/../../srv/{B}-linux", "in the Nix store"),
        ("kernelPath", f"/nix/storex/{B}-linux", "in the Nix store"),
        ("toplevel", f"{TOPLEVEL}\n", "in the Nix store"),
        ("diskImagePath", f"{TOPLEVEL}/../../../srv/disk", "plain path"),
        ("diskImagePath", f"{TOPLEVEL}/a\0", "plain path"),
        ("initrdPath", f"/nix/store/{C}-initrd.drv", "not its .drv"),
        ("cmdline", "a\nb", "one line"),
        ("cmdline", "naïve", "printable ASCII"),
        ("cmdline", " ", "one line"),
        ("cmdline", 'a="b', "open quote"),
        ("cmdline", "a -- b", "adds options"),
        ("cmdline", "x" * 400, "too long"),
        ("cpu", 0, "greater than"),
        ("cpu", True, "a number"),
        ("memoryMb", 0.5, "integer"),
        ("networkAllowedDomains", "example.org", "list"),
        ("networkAllowedDomains", ["https://example.org"], "host name"),
        ("memoryMB", 512, "did you mean memoryMb"),
    ],
)
def test_a_bad_field_is_named(name, value, words):
    with pytest.raises(ValueError, match=f"{name}.*{words}"):
        parsed(**{name: value})


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b'{"cpu": 1,\n}', "not valid JSON.*line [12]"),
        (b"[" * 100_000, "not valid JSON"),
        (b"[]", "must be an object"),
        (b'{"cpu": 1, "cpu": 2}', "cpu: is given twice"),
        (b" " * 2**20 + b"{}", "is over 1,048,576 bytes"),
    ],
    ids=range(5),
)
def test_what_is_no_such_file_is_refused(content, words):
    with pytest.raises(ValueError, match=words):
        parse_file(content)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (f"{B}-linux-6.12.31/bzImage", "/boot/vmlinuz", "kernelPath: must be a path in the Nix store"),
        ("+T/initrd", "+T/+2E+2E/x", "initrdPath: must be a plain path"),
        ("+20console", "+0Aconsole", "cmdline: must be one line"),
        ("bzImage", "+62zImage", "not spelt"),
    ],
)
def test_a_reference_that_was_typed_is_held_to_the_same_rules(old, new, words):
    with pytest.raises(ValueError, match=words):
        parse_reference(parsed().reference.replace(old, new))


def test_create_says_what_is_wrong_with_its_file(tmp_path):
    cli, file = Cli(TRAFORETTO_URL="http://127.0.0.1:1"), tmp_path / "vm.json"
    assert f"cannot read {file}" in cli.refusal("create", "--nix", file, code=2)
    file.write_text(json.dumps(FILE | {"kernelPath": "/boot/vmlinuz"}))
    assert "vm.json: kernelPath: must be a path in the Nix" in cli.refusal("create", "--nix", file, code=2)
    assert "leave out --image" in cli.refusal("create", "--nix", file, "--image", "debian", code=2)
