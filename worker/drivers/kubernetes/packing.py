"""Packs a pod's files into a tar file for a stop or a fork, and unpacks them. The worker never parses that file."""

import asyncio
import shutil
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from pathlib import Path, PurePosixPath
from shlex import quote

from traforetto.common.api.limits import MIB
from traforetto.common.tasks import first_to_end
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.drivers.kubernetes.manifests import WRITABLE
from traforetto.worker.drivers.kubernetes.streams import STDOUT, PodProcess, PodStreams, deadline
from traforetto.worker.errors import DiskShortageError, DriverError
from traforetto.worker.host.durable import put_in_place

_SPARED_BYTES = 512 * MIB
_STEP_BYTES = MIB // 4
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


async def pack(streams: PodStreams, spec: GuestSpec, target: Path, max_bytes: int) -> None:
    free_bytes = shutil.disk_usage(target.parent).free - _SPARED_BYTES
    async with _drafting(target) as draft:
        with closing(await streams.start(_script_for(spec))) as process, draft.open("wb") as file:
            async with deadline(_SECONDS, "its files were not packed"):
                async for data in _output_of(process, "pack"):
                    if file.tell() + len(data) > max_bytes:
                        raise DriverError(f"its files are over {max_bytes // MIB:,} MiB when packed")
                    if file.tell() + len(data) > free_bytes:
                        raise DiskShortageError("the worker's disk has no room for its files")
                    await asyncio.to_thread(file.write, data)


async def copy_packed(source: Path, target: Path) -> None:
    async with _drafting(target) as draft:
        await asyncio.to_thread(shutil.copyfile, source, draft)


@asynccontextmanager
async def _drafting(target: Path) -> AsyncIterator[Path]:
    """Yield a temporary path that then becomes `target`, so that `target` is whole or not there."""
    draft = target.with_name("packing")
    try:
        yield draft
        await put_in_place(draft, target)
    finally:
        await asyncio.to_thread(draft.unlink, missing_ok=True)


async def unpack(streams: PodStreams, source: Path) -> None:
    async def send() -> None:
        with source.open("rb") as file:
            while data := await asyncio.to_thread(file.read, _STEP_BYTES):
                await process.write(data)
        await process.end_input()
        await asyncio.Event().wait()

    async def wait() -> None:
        async for _ in _output_of(process, "unpack"):
            pass

    if source.stat().st_size:
        with closing(await streams.start("cd / && exec tar -xpf -")) as process:
            await first_to_end(send(), wait())


def _script_for(spec: GuestSpec) -> str:
    """The script that packs a guest. Not every tar can exclude a volume, so the entries around one are each named."""
    mounted = {PurePosixPath(claim.path[1:]) for claim in spec.claims}
    own = {PurePosixPath(path[1:]) for path in WRITABLE.values()} - mounted
    above = {folder for path in mounted for folder in path.parents if own & set(folder.parents)}
    folders = own | {folder for folder in above if not mounted & {folder, *folder.parents}}
    left_out = ["tmp/.traforetto-*", "var/tmp/.traforetto-*", *(quote(str(path)) for path in mounted | above)]
    return _PACK.format(
        folders=" ".join(quote(str(folder)) for folder in folders), left_out="|".join(left_out)
    )


async def _output_of(tar: PodProcess, doing: str) -> AsyncIterator[bytes]:
    """Yield tar's stdout until it ends. Raises if it has failed."""
    stderr = b""
    while chunk := await tar.read():
        if chunk[0] == STDOUT:
            yield chunk[1]
        else:
            stderr = (stderr + chunk[1])[-300:]
    if tar.code != 0:
        cause = stderr.decode(errors="replace").strip() or "the connection to the pod was lost"
        raise DriverError(f"tar could not {doing} its files: {cause}")
