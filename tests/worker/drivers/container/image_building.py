"""Small OCI images, made from nothing but a static busybox."""

import gzip
import hashlib
import io
import json
import os
import subprocess
import tarfile
from functools import cache
from pathlib import Path

from tests.harness.tools import need
from traforetto.worker.drivers.container.images.skopeo import architecture

OCI = "application/vnd.oci.image"


def entry(name, content=b"", kind=tarfile.REGTYPE, mode=0o644, to=""):
    info = tarfile.TarInfo(name)
    info.size, info.type, info.mode, info.linkname = len(content), kind, mode, str(to)
    return info, content


def link(name, to):
    return entry(name, kind=tarfile.SYMTYPE, to=to)


def tar_of(*entries):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for info, content in entries:
            archive.addfile(info, io.BytesIO(content))
    return packed.getvalue()


@cache
def shell_layer():
    busybox = need("busybox", "busybox-static")
    names = set(subprocess.check_output([busybox, "--list"], text=True).split()) - {"busybox"}
    links = [link(f"bin/{name}", "/bin/busybox") for name in sorted(names)]
    return tar_of(entry("bin/busybox", Path(busybox).read_bytes(), mode=0o755), *links)


def digest(content):
    return f"sha256:{hashlib.sha256(content).hexdigest()}"


def write_archive(path, *builds, for_skopeo=False):
    """Each build is its layers, its config and its architecture. Several go behind an index."""
    blobs = {}

    def blob(kind, content):
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        blobs[digest(content)] = content
        return {"mediaType": f"{OCI}.{kind}", "digest": digest(content), "size": len(content)}

    def manifest(layers, config, machine):
        platform = {"os": "linux", "architecture": machine}
        rootfs = {"type": "layers", "diff_ids": list(map(digest, layers))}
        document = {
            "schemaVersion": 2,
            "mediaType": f"{OCI}.manifest.v1+json",
            "config": blob("config.v1+json", {**platform, "config": config, "rootfs": rootfs}),
            "layers": [blob("layer.v1.tar+gzip", gzip.compress(layer, 1, mtime=0)) for layer in layers],
        }
        return blob("manifest.v1+json", document) | {"platform": platform}

    index = {"schemaVersion": 2, "manifests": [manifest(*one) for one in builds]}
    if len(builds) > 1:
        index = {"schemaVersion": 2, "manifests": [blob("index.v1+json", index)]}
    files = {f"blobs/{name.replace(':', '/')}": content for name, content in blobs.items()}
    files |= {"oci-layout": b'{"imageLayoutVersion": "1.0.0"}', "index.json": json.dumps(index).encode()}
    entries = [entry(name, kind=tarfile.DIRTYPE, mode=0o755) for name in ("blobs", "blobs/sha256")]
    entries += [entry(name, content) for name, content in files.items()]
    for info, _ in entries:
        info.uid, info.gid = (os.getuid(), os.getgid()) if for_skopeo else (0, 0)
    path.write_bytes(tar_of(*entries))
    return path


def build(*entries, machine=None, shell=True, **config):
    return [*([shell_layer()] if shell else []), tar_of(*entries)], config, machine or architecture()
