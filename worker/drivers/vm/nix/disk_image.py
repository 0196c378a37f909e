"""Turns a Nix image's disk, raw or qcow2, into the raw file that guests' disks rest on."""

import json
import os
import struct
from collections.abc import Awaitable, Callable
from pathlib import Path

from traforetto.worker.drivers.vm.shared.tools import run_tool
from traforetto.worker.errors import DriverError, ImageError
from traforetto.worker.host.durable import put_in_place

# Magic, version, the backing file's offset, the method of encryption, and from version 3 incompatible features.
_QCOW2_HEADER = struct.Struct(">4sIQ16xI36xQ")
_QCOW2_MAGIC = b"QFI\xfb"
_EXTERNAL_DATA_FILE = 1 << 2


async def make_raw(source: Path, target: Path, claim_more: Callable[[int], Awaitable[None]]) -> None:
    """Link or convert a disk. All but qcow2 is raw: no tool is left to guess, or sees a header that names a file."""
    with source.open("rb") as file:
        header = file.read(_QCOW2_HEADER.size).ljust(_QCOW2_HEADER.size, b"\0")
    magic, version, backing_offset, encryption, features = _QCOW2_HEADER.unpack(header)
    if magic != _QCOW2_MAGIC:
        os.link(source, target)
        return
    for present, what in (
        (backing_offset, "names a backing file"),
        (version > 2 and features & _EXTERNAL_DATA_FILE, "names a data file"),
        (encryption, "is encrypted"),
    ):
        if present:
            raise ImageError(f"diskImagePath is a qcow2 file that {what}; it must stand alone")
    try:
        measured = await run_tool(
            "qemu-img", "measure", "--output=json", "-f", "qcow2", "-O", "qcow2", source
        )
    except DriverError as error:
        raise ImageError(f"diskImagePath is a damaged qcow2 file: {error}") from None
    await claim_more(json.loads(measured)["required"])
    draft = target.with_name(".part")
    await run_tool("qemu-img", "convert", "-f", "qcow2", "-O", "raw", source, draft)
    draft.chmod(0o444)
    await put_in_place(draft, target)
