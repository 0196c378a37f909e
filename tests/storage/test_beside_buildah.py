"""The same Dockerfiles under buildah and here."""

import json

import pytest

from tests.harness.sdk import client_of
from tests.machine.podman import BUILD, buildah, run_script
from tests.storage.conftest import SMALL
from tests.storage.dockerfiles import BUILD_ARGS, CASES, TARGETS, on, write_context
from traforetto import Images, Sandbox
from traforetto.worker.drivers.oci_config import from_oci

pytestmark = pytest.mark.timeout(600)

# Left out is what either side mounts, or makes for a container to run.
LIST = r"""cd /
find . -mindepth 1 -xdev \( -path ./dev -o -path ./proc -o -path ./sys -o -path ./run \) -prune -o -print |
sort |
grep -vxE '\./(tmp|root|etc/(hosts|hostname|resolv.conf)|bin/.*)' | while read -r path; do
    stat -c '%N %F %a %u:%g' "$path"
    [ ! -f "$path" ] || [ -L "$path" ] || { stat -c '%h links' "$path"; md5sum <"$path"; }
done"""
_UNDER_BUILDAH = f"""
$buildah tag "$($buildah pull -q "oci-archive:$ARCHIVE")" localhost/base
for file in "$HOME"/*.Dockerfile; do
    case=${{file%.Dockerfile}}
    {BUILD} --format docker --identity-label=false -t built -f "$file" \\
        --build-arg "GIVEN=$GIVEN" --target "$(cat "$case.target")" "$CONTEXT" >"$case.log" 2>&1 || continue
    $buildah inspect --type image built >"$case.config"
    chroot "$($buildah mount "$($buildah from --pull-never built)")" /bin/sh -c "$LIST" >"$case.tree"
done
"""


@pytest.fixture(scope="module")
def context(tmp_path_factory):
    return write_context(tmp_path_factory.mktemp("context"))


@pytest.fixture(scope="module")
def theirs(tmp_path_factory, archives, context):
    folder = tmp_path_factory.mktemp("buildah")
    for case, text in CASES.items():
        (folder / f"{case}.Dockerfile").write_text(on("localhost/base", text))
        (folder / f"{case}.target").write_text(TARGETS.get(case, ""))
    given = {
        "BUILDAH": buildah(),
        "ARCHIVE": archives / "small.tar",
        "CONTEXT": context,
        "LIST": LIST,
        **BUILD_ARGS,
    }
    done = run_script(folder, _UNDER_BUILDAH, **given)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.mark.parametrize("case", CASES)
def test_the_tree_and_the_config_are_the_same(fleet, theirs, context, tmp_path, case):
    assert (theirs / f"{case}.tree").exists(), (theirs / f"{case}.log").read_text()
    (tmp_path / "Dockerfile").write_text(on(SMALL, CASES[case]))
    client = client_of(fleet)
    options = {"dockerfile": tmp_path / "Dockerfile", "build_args": BUILD_ARGS, "target": TARGETS.get(case)}
    image = Images(client).build(case, context, **options)
    with Sandbox.create(image.image, client=client) as box:
        tree = box.run(LIST, check=True).stdout
    assert "./base" in tree
    assert tree.splitlines() == (theirs / f"{case}.tree").read_text().splitlines()
    assert image.config == from_oci(json.loads((theirs / f"{case}.config").read_text())["Docker"]["config"])
