import pytest
from pydantic import ValidationError

from traforetto.worker.drivers.container.images.skopeo import source_of
from traforetto.worker.drivers.container.settings import ContainerSettings
from traforetto.worker.errors import ImageError

pytestmark = pytest.mark.quick


DIGEST = "sha256:" + "a" * 64
SETTINGS = ContainerSettings(
    container_registries="docker.io, https://Secure.example/, http://plain.example:5000"
)


@pytest.mark.parametrize(
    ("image", "full", "plain_http"),
    [
        ("alpine", "docker.io/library/alpine:latest", False),
        ("python:3.12-slim", "docker.io/library/python:3.12-slim", False),
        ("index.docker.io/some/one", "docker.io/some/one:latest", False),
        ("dir:etc", "docker.io/library/dir:etc", False),
        (f"secure.example/a/b:1@{DIGEST}", f"secure.example/a/b@{DIGEST}", False),
        ("plain.example:5000/a", "plain.example:5000/a:latest", True),
    ],
)
def test_a_reference_is_spelled_out(image, full, plain_http):
    source = source_of(image, SETTINGS)
    assert (str(source), source.plain_http) == (full, plain_http)


@pytest.mark.parametrize(
    ("image", "complaint"),
    [
        ("--help", "is not 'host'"),
        ("Alpine", "is not 'host'"),
        ("a/../b", "is not 'host'"),
        ("alpine\n", "is not 'host'"),
        ("alpine@sha256:short", "is not 'host'"),
        ("docker://alpine", "is not 'host'"),
        ("oci-archive:/srv/image.tar", "container_registries"),
        ("plain.example/a", "container_registries"),
        ("localhost/a", "container_registries"),
        ("archive:../image.tar", "plain name"),
        ("archive:/srv/image.tar", "plain name"),
        ("archive:image.tar:tag", "plain name"),
        ("archive:image.tar", "container_archive_dir"),
    ],
)
def test_a_name_becomes_no_flag_path_transport_or_unlisted_host(image, complaint):
    with pytest.raises(ImageError, match=complaint):
        source_of(image, SETTINGS)


@pytest.mark.parametrize(
    "bad", [{"container_registries": "a.example/b"}, {"container_cgroup": "/sys/fs/cgroup/a"}]
)
def test_a_bad_setting_shows_a_good_one(bad):
    with pytest.raises(ValidationError, match="such as"):
        ContainerSettings(**bad)
