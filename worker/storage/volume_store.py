"""A folder of volumes, which several workers may share. Its calls block, and so belong in a thread.

Each volume is `CLIENT'S HASH/NAME/`, with `volume.json` and either `data/` or the disk image `data.img`.
It comes and goes by one rename.
"""

import errno
import hashlib
import os
import secrets
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from traforetto.common.api.errors import volume_exists
from traforetto.common.api.ids import new_id
from traforetto.common.api.limits import MIB
from traforetto.common.fsync import fsync_paths
from traforetto.worker.host import disk_image

_DOOMED = ".doomed-"
_IMAGE = "data.img"
_FOR_ANY_ACCOUNT = 0o777


class VolumeRecord(BaseModel):
    version: Literal[1, 2] = 1  # 2 has `image`, and is written only where that is set
    volume_id: str
    client_id: str
    name: str
    size_mib: int
    created_at: datetime
    claim: bool = False  # its files are in a cluster, and `data/` stays empty
    image: bool = False  # its files are in `data.img`


class VolumeStore:
    def __init__(self, folder: Path, store_id: str | None = None) -> None:
        """Without a `store_id`, the folder is a shared one, and keeps its id in a file."""
        self.folder = folder
        self.shared = store_id is None
        self.id = store_id or self._shared_id()

    def data_of(self, record: VolumeRecord) -> Path:
        return self._directory_of(record.client_id, record.name) / (_IMAGE if record.image else "data")

    def read(self, client_id: str, name: str) -> VolumeRecord | None:
        return _read(self._directory_of(client_id, name))

    def scan(self) -> list[VolumeRecord]:
        return [record for directory in self.folder.glob("[!.]*/[!.]*") if (record := _read(directory))]

    def doomed(self) -> list[Path]:
        return list(self.folder.glob(f"{_DOOMED}*"))

    def make(self, client_id: str, name: str, size_mib: int, claim: bool, image: bool) -> VolumeRecord:
        record = VolumeRecord(
            version=2 if image else 1,
            image=image,
            volume_id=new_id("vol"),
            client_id=client_id,
            name=name,
            size_mib=size_mib,
            claim=claim,
            created_at=datetime.now(UTC),
        )
        directory = self._directory_of(client_id, name)
        self.folder.mkdir(0o700, exist_ok=True)
        directory.parent.mkdir(0o700, exist_ok=True)  # a set-id program in a volume can truly be root's
        draft = directory.with_name(f".{record.volume_id}")
        draft.mkdir()
        try:
            if image:
                _make_image(draft / _IMAGE, size_mib * MIB)
            else:
                (draft / "data").mkdir()
                (draft / "data").chmod(_FOR_ANY_ACCOUNT)
            (draft / "volume.json").write_text(record.model_dump_json())
            fsync_paths(draft / "volume.json")
            draft.rename(directory)
        except OSError as error:
            draft.rename(self.folder / f"{_DOOMED}{record.volume_id}")
            if error.errno in (errno.ENOTEMPTY, errno.EEXIST):
                raise volume_exists(name) from None
            raise
        fsync_paths(directory, directory.parent, self.folder)
        return record

    def put_away(self, record: VolumeRecord) -> Path:
        """Rename the volume out of sight, and return the path that is to be removed."""
        doomed = self.folder / f"{_DOOMED}{record.volume_id}"
        with suppress(FileNotFoundError):
            directory = self._directory_of(record.client_id, record.name)
            directory.rename(doomed)
            fsync_paths(directory.parent, self.folder)  # or a power cut would bring the name back
        return doomed

    def _directory_of(self, client_id: str, name: str) -> Path:
        return self.folder / hashlib.sha256(client_id.encode(errors="surrogatepass")).hexdigest()[:32] / name

    def _shared_id(self) -> str:
        if not (self.folder / ".id").exists():
            draft = self.folder / f".id-{secrets.token_hex(8)}"
            draft.write_text(new_id("store"))
            fsync_paths(draft)
            with suppress(FileExistsError):
                os.link(draft, self.folder / ".id")
            draft.unlink()
        return (self.folder / ".id").read_text().strip()


def _make_image(path: Path, size_bytes: int) -> None:
    disk_image.create(path, size_bytes)
    with closing(disk_image.MountedImage(path)) as image:
        (image.root / "lost+found").rmdir()
        image.root.chmod(_FOR_ANY_ACCOUNT)
        image.flush()


def _read(directory: Path) -> VolumeRecord | None:
    with suppress(FileNotFoundError, NotADirectoryError, ValueError):
        return VolumeRecord.model_validate_json((directory / "volume.json").read_bytes())
    return None
