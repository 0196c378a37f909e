"""A pod's files as a tar file in the state folder, which the worker itself never opens."""

import asyncio
import shutil
from contextlib import closing
from pathlib import Path, PurePosixPath
from shlex import quote

from traforetto.common.api.limits import MIB
from traforetto.common.tasks import first_to_end
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.drivers.kubernetes.manifests import WRITABLE
from traforetto.worker.drivers.kubernetes.streams import STDOUT, PodProcess, PodStreams
from traforetto.worker.errors import DiskShortageError, DriverError
from traforetto.worker.host.durable import put_in_place

_SPARED_BYTES = 512 * MIB
_STEP_BYTES = 1 * MIB
_SECONDS = 240
# The folders themselves are root's, and tar would fail to set their times. GNU's says 1 for a file that changed.
_PACK = """cd / || exit
for folder in {folders}; do
    for entry in "$folder"/* "$folder"/.[!.]* "$folder"/..?*; do
        case $entry in {left_out}) continue ;; esac
        if [ -e "$entry" ] || [ -L "$entry" ]; then set -- "$@" "$entry"; fi
    done
done
[ $# != 0 ] || exit 0
tar -cf - "$@" || {{ [ $? = 1 ] && tar --version 2>&1 | grep -q GNU; }}"""


async def pack(streams: PodStreams, spec: GuestSpec, target: Path, most_bytes: int) -> None:
    """`target` is whole, or not there."""
    script = _script_for(spec)
    draft = target.with_name("packing")
    try:
        with closing(await streams.start(script)) as process:
            async with asyncio.timeout(_SECONDS):
                await _store(process, draft, most_bytes)
        await put_in_place(draft, target)
    except TimeoutError:
        raise DriverError(f"its files were not packed in {_SECONDS} s") from None
    finally:
        await asyncio.to_thread(draft.unlink, missing_ok=True)


async def copy_packed(source: Path, target: Path) -> None:
    """`target` is whole, or not there."""
    draft = target.with_name("packing")
    try:
        await asyncio.to_thread(shutil.copyfile, source, draft)
        await put_in_place(draft, target)
    finally:
        await asyncio.to_thread(draft.unlink, missing_ok=True)


async def unpack(streams: PodStreams, source: Path) -> None:
    async def send() -> None:
        with source.open("rb") as file:
            while data := await asyncio.to_thread(file.read, _STEP_BYTES // 4):
                await process.write(data)
        await process.end_input()
        await asyncio.Event().wait()

    async def hear() -> None:
        complaint = b""
        while chunk := await process.read():
            complaint = (complaint + chunk[1])[-300:]
        _check(process, "unpack", complaint)

    if source.stat().st_size:
        with closing(await streams.start("cd / && exec tar -xpf -")) as process:
            await first_to_end(send(), hear())


def _script_for(spec: GuestSpec) -> str:
    """Not every tar can leave a path out, so a folder with a volume below it is named entry by entry."""
    mounted = {PurePosixPath(claim.path[1:]) for claim in spec.claims}
    own = {PurePosixPath(path[1:]) for path in WRITABLE.values()} - mounted
    above = {folder for path in mounted for folder in path.parents if own & set(folder.parents)}
    folders = own | {folder for folder in above if not mounted & {folder, *folder.parents}}
    left_out = ["tmp/.traforetto-*", "var/tmp/.traforetto-*", *(quote(str(path)) for path in mounted | above)]
    return _PACK.format(
        folders=" ".join(quote(str(folder)) for folder in folders), left_out="|".join(left_out)
    )


async def _store(process: PodProcess, path: Path, most_bytes: int) -> None:
    waiting, complaint = bytearray(), b""
    room = shutil.disk_usage(path.parent).free - _SPARED_BYTES
    with path.open("wb") as file:
        while chunk := await process.read():
            if chunk[0] != STDOUT:
                complaint = (complaint + chunk[1])[-300:]
                continue
            waiting += chunk[1]
            if file.tell() + len(waiting) > most_bytes:
                raise DriverError(f"its files are over {most_bytes // MIB:,} MiB when packed")
            if file.tell() + len(waiting) > room:
                raise DiskShortageError("the worker's disk has no room for its files")
            if len(waiting) >= _STEP_BYTES:
                await asyncio.to_thread(file.write, waiting)
                waiting.clear()
        _check(process, "pack", complaint)
        file.write(waiting)


def _check(process: PodProcess, doing: str, complaint: bytes) -> None:
    if process.code != 0:
        cause = complaint.decode(errors="replace").strip() or "the connection to the pod was lost"
        raise DriverError(f"tar could not {doing} its files: {cause}")
