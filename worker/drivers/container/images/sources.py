"""Parses a caller's name for an image into a registry's reference or an archive. Nothing else is given to skopeo."""

import re
import shutil
import tarfile
from dataclasses import dataclass
from pathlib import Path

from traforetto.worker.drivers.container.settings import ContainerSettings
from traforetto.worker.drivers.references import RemoteReference, remote_of
from traforetto.worker.errors import ImageError

_ARCHIVE_NAME = re.compile(r"\w[\w.+-]{0,200}", re.ASCII)
_LAYOUT_FILE = re.compile(r"oci-layout|index\.json|blobs/sha256/[0-9a-f]{64}")


@dataclass(frozen=True)
class Archive:
    path: Path

    def __str__(self) -> str:
        return f"archive:{self.path.name}"

    def stamp(self) -> str:
        """A text that changes whenever the file does."""
        if not self.path.is_file():
            raise ImageError(f"{self}: the worker's container_archive_dir has no such file")
        status = self.path.stat()
        return f"{status.st_ino} {status.st_size} {status.st_ctime_ns}"

    def for_skopeo(self, scratch: Path) -> tuple[str, Path]:
        """The archive's name for skopeo, and the folder to run it in, as skopeo would cut a path at a colon."""
        if not (scratch / "layout").exists():
            try:
                with tarfile.open(self.path) as archive:
                    members = {member.name.removeprefix("./"): member for member in archive}
                    if "manifest.json" in members:
                        return f"docker-archive:{self.path.name}", self.path.parent
                    # skopeo would unpack it with its owners, which only root may do.
                    for name in filter(_LAYOUT_FILE.fullmatch, members):
                        if members[name].isreg() and (content := archive.extractfile(members[name])):
                            (scratch / "layout" / name).parent.mkdir(parents=True, exist_ok=True)
                            with (scratch / "layout" / name).open("wb") as file:
                                shutil.copyfileobj(content, file)
            except (tarfile.TarError, EOFError):
                message = f"{self} is not a whole tar file; make one with docker save or skopeo"
                raise ImageError(message) from None
        return "oci:layout", scratch


ImageSource = RemoteReference | Archive


def source_of(image: str, settings: ContainerSettings) -> ImageSource:
    if not image.startswith("archive:"):
        return remote_of(image, settings.container_registries, "container_registries", has_host=True)
    name = image.removeprefix("archive:")
    if not _ARCHIVE_NAME.fullmatch(name):
        raise ImageError(f"archive: takes a file's plain name, such as archive:tools.tar, and not {name!r}")
    if settings.container_archive_dir is None:
        raise ImageError(f"archive:{name} needs the worker's setting container_archive_dir")
    return Archive(settings.container_archive_dir / name)
