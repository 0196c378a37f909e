"""Makes sure that a repository is closed to strangers before a client's files go into it."""

import json

from traforetto.common.api.errors import ApiError
from traforetto.worker.storage.saved.repository import MANIFEST_TYPE, Repository

_PROBE_TAG = "_probe"
_EMPTY_TAR = bytes(1024)


def check_private(repository: Repository) -> None:
    """Raise if the repository can be read with no login. This blocks, and so belongs in a thread.

    A repository that does not exist looks closed, and Docker Hub makes it public at its first push. So an empty
    image is pushed first, and that is what is asked for.
    """
    if not repository.has_manifest(_PROBE_TAG):
        repository.put_manifest(_PROBE_TAG, _push_empty_image(repository))
    if repository.is_public(_PROBE_TAG):
        raise ApiError(
            "registry_failed",
            f"the worker's image_registry lets anyone read {repository.name} with no login, so nothing was saved. "
            "An operator has to make its repositories private or, if only the fleet's network reaches the "
            "registry, set image_registry_closed_by_network",
        )


def _push_empty_image(repository: Repository) -> bytes:
    """Push the blobs of an empty image, and return its manifest."""
    layer = repository.put_document(_EMPTY_TAR)
    about = {"architecture": "amd64", "os": "linux", "rootfs": {"type": "layers", "diff_ids": [layer.digest]}}
    config = repository.put_document(json.dumps(about | {"config": {}}).encode())
    manifest = {
        "schemaVersion": 2,
        "mediaType": MANIFEST_TYPE,
        "config": {"mediaType": "application/vnd.oci.image.config.v1+json", **config.model_dump()},
        "layers": [{"mediaType": "application/vnd.oci.image.layer.v1.tar", **layer.model_dump()}],
    }
    return json.dumps(manifest).encode()
