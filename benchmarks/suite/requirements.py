"""What each part of the benchmarks needs of the machine. All of it is checked before any part runs."""

from collections.abc import Callable, Iterable
from functools import partial

import click
import pytest

from tests.harness.release import LATEST_RELEASE, release_env
from tests.harness.tools import cached_tool, need, need_root
from tests.harness.vm_image import need_image_tools, need_qemu
from tests.machine.podman import buildah


def _packages(*names: str) -> list[Callable[[], object]]:
    return [partial(need, name, name) for name in names]


_ROOT = partial(need_root, "for namespaces and cgroups of its own")
_RELEASE = partial(release_env, LATEST_RELEASE)
_DEBIAN = [_ROOT, *_packages("mmdebstrap", "skopeo")]
_PODMAN = [*_DEBIAN, *_packages("podman", "crun", "catatonit")]
_OPENSSH = [_ROOT, partial(need, "sshd", "openssh-server"), *_packages("sudo", "slirp4netns")]
_CLUSTER = [_ROOT, partial(cached_tool, "kubernetes/bin/kubelet")]
_CHECKS: dict[str, list[Callable[[], object]]] = {
    "cli": _packages("git"),
    "deletes": [_RELEASE],
    "podman": _PODMAN,
    "pods": [*_CLUSTER, *_packages("containerd", "runc", "iptables", "catatonit")],
    "qemu": [need_qemu, need_image_tools],
    "rebuilds": [*_PODMAN, buildah],
    "redirects": _packages("wrk"),
    "release": [_RELEASE],
    "release-openssh": [_RELEASE, *_OPENSSH],
    "snapshot-costs": _DEBIAN,
    "snapshots": _PODMAN,
}


def check_requirements(parts: Iterable[str]) -> None:
    """Raises one error that names all that is missing."""
    missing = []
    for part in parts:
        for check in _CHECKS.get(part, ()):
            try:
                check()
            except (pytest.skip.Exception, pytest.fail.Exception) as error:
                missing.append(f"{part} {error.msg}")
    if missing:
        raise click.ClickException("\n  ".join(["these parts cannot run here:", *missing]))
