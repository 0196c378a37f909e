"""Makes, mounts and measures each container's disk, and holds it to its size limit.

A root worker gives a guest a disk image, `disk.img`. Any other guest has plain folders on the host's file system, and a
write guard while they are over their limit. A guest keeps the kind that it was made with. Both kinds hold `disk/`, with
an upper layer for each overlay, `work/`, which the overlays need, and `root/`, where they are mounted.
"""

import asyncio
import os
import shutil
import signal
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from traforetto.common.api.limits import MIB
from traforetto.common.subprocesses import environment_without_secrets
from traforetto.common.tasks import Tasks
from traforetto.worker.drivers.base import FullFolders, GuestDiskUsage, GuestSpec
from traforetto.worker.drivers.container.ids import Owners
from traforetto.worker.drivers.container.images.cache import make_passable
from traforetto.worker.drivers.container.programs.runner import own_program, run_own, run_program
from traforetto.worker.drivers.container.programs.unnamed import unnamed_bytes
from traforetto.worker.errors import DriverError
from traforetto.worker.host import disk_image
from traforetto.worker.host.as_owner import subordinate_ids
from traforetto.worker.host.disk_image import MountedImage
from traforetto.worker.host.freeing import unmount_in_background
from traforetto.worker.host.trees import remove_tree, tree_usage

IMAGE = "disk.img"
MOUNT_POINT = "mounted"  # in a guest's folder, and only in the guest's own mount namespace
_GUARD_SECONDS = 30
_WORTH_DISCARDING_BYTES = 16 * MIB
_SHORT_BYTES = 1024 * MIB
_FREEING_SECONDS = 5


class GuestDisks:
    def __init__(
        self, folder: Path, folder_of: Callable[[str], Path], usual_bytes: int, tasks: Tasks
    ) -> None:
        """`folder` is the driver's, and `usual_bytes` the size of a new guest's image."""
        self._folder = folder
        self._spare_path = folder / "spare.img"
        self._spare: asyncio.Task[MountedImage | None] | None = None
        self._usual_bytes = usual_bytes
        self._folder_of = folder_of
        self._tasks = tasks
        self.mounted: dict[str, MountedImage] = {}  # of the guests that have processes
        self._guards: dict[str, tuple[FullFolders, asyncio.subprocess.Process]] = {}

    async def prepare(self, wants_images: bool) -> str | None:
        """Get ready at start. Returns why new guests cannot have disk images, if they cannot."""
        for flag in self._folder.glob("guests/*/over-budget"):
            os.truncate(flag, 0)  # the server of a guest from state format 3 forbids writes while this is set
        make_passable(self._folder)
        if not wants_images:
            return "container_disk_images is off"
        return await asyncio.to_thread(disk_image.why_unavailable, self._folder)

    def image_of(self, guest_id: str) -> Path | None:
        return path if (path := self._folder_of(guest_id) / IMAGE).exists() else None

    async def make_image(self, spec: GuestSpec, size_bytes: int) -> None:
        """Give a new guest an empty image, and keep it mounted until it is released."""
        path = self._make_folder(spec) / IMAGE
        image = await self._take_spare(path) if size_bytes == self._usual_bytes else None
        self.mounted[spec.guest_id] = image or await asyncio.to_thread(_new_image, path, size_bytes)

    async def open(self, spec: GuestSpec, owners: Owners, *, as_image: bool) -> Path:
        """Return the top of a guest's disk, ready for its overlays. If it has none, make one of this kind."""
        folder = self._make_folder(spec)
        is_new = not (folder / "disk").exists() and self.image_of(spec.guest_id) is None
        if is_new and as_image:
            await self.make_image(spec, self._usual_bytes)
        top = await self.mount(spec.guest_id)
        if (image := self.mounted.get(spec.guest_id)) is not None:
            (folder / MOUNT_POINT).mkdir(exist_ok=True)
            if not is_new:
                image.limit(None)  # it may be full, and an overlay needs a little space to mount
        if not is_new:
            await remove_tree(top / "work")  # an overlay refuses one that a volatile overlay has used
        for name in ("disk", "work"):
            (top / name).mkdir(exist_ok=True)
            (top / name).chmod(owners.folder_mode)
        return top

    async def mount(self, guest_id: str) -> Path:
        """Keep a guest's disk mounted until it is released, and return its top."""
        if guest_id not in self.mounted:
            if (path := self.image_of(guest_id)) is None:
                return self._folder_of(guest_id)
            image = await asyncio.to_thread(MountedImage, path)
            path.stat()  # raises if the guest was destroyed meanwhile, and nobody would release this hold
            self.mounted.setdefault(guest_id, image)
        return self.mounted[guest_id].root

    @asynccontextmanager
    async def borrowed(self, guest_id: str) -> AsyncIterator[MountedImage | None]:
        """Mount the image of a guest in any state, for the caller alone. Yields None if the guest has plain folders."""
        if (path := self.image_of(guest_id)) is None:
            yield None
            return
        image = await asyncio.to_thread(MountedImage, path)
        try:
            yield image
        finally:
            await asyncio.to_thread(image.close)

    async def folder_usage(self, guest_id: str, pids: list[int], server: int | None) -> GuestDiskUsage:
        """Measure a guest that has no image, with the deleted files that these processes of its keep open."""
        named, unnamed = await asyncio.gather(
            tree_usage(self._folder_of(guest_id) / "disk"), _unnamed_bytes(pids, server)
        )
        return GuestDiskUsage(named.size_bytes + unnamed, unnamed, files=named.files)

    def hold_mounts(self, server: int | None) -> int | None:
        """Keep a guest's mount namespace past its end, for `flush_and_release` or `discard`.

        Unmounting an overlay flushes the file system below it, and its last process would wait for that to exit.
        """
        with suppress(OSError):
            return None if server is None else os.open(f"/proc/{server}/ns/mnt", os.O_RDONLY)
        return None

    async def flush_and_release(self, guest_id: str, mounts: int | None) -> None:
        """Write the files of a guest that has ended to the device, and unmount its disk."""
        if mounts is not None:
            await asyncio.wrap_future(unmount_in_background(mounts))
        if (image := self.mounted.pop(guest_id, None)) is not None:
            try:
                await asyncio.to_thread(image.flush)
            except OSError as error:
                raise DriverError(
                    f"the host's disk was full or failed, so writes that were not synced may be lost ({error}). "
                    "Restart it to go on with the rest"
                ) from error
            finally:
                await asyncio.to_thread(image.close)  # one that turned read-only recovers at its next mount
        elif (disk := self._folder_of(guest_id) / "disk").exists():
            await run_own("layers", "flush", disk, failure="its files may not have reached the disk")

    async def discard(self, guest_id: str, mounts: int | None) -> None:
        """Unmount a destroyed guest's disk. The caller waits for the device only if the host is short of space."""
        image = self.mounted.pop(guest_id, None)
        if image is not None or mounts is not None:
            unmounting = self._tasks.spawn(_unmount(image, mounts), detached=True)
            if shutil.disk_usage(self._folder_of(guest_id).parent).free < _SHORT_BYTES:
                await asyncio.wait([unmounting], timeout=_FREEING_SECONDS)

    async def guard(self, guest_id: str, server: int | None, full: FullFolders | None) -> None:
        """Start, replace or with None end a guest's write guard."""
        if (running := self._guards.get(guest_id)) is not None:
            if running[0] == full and running[1].returncode is None:
                return
            await _end(self._guards.pop(guest_id)[1])
        if full is None or server is None:
            return
        volumes = ("/" + "/".join(folder.parts[-3:]) for folder in sorted(full.volumes))
        process = await asyncio.create_subprocess_exec(
            *(*own_program("write_guard"), str(server), str(int(full.disk)), *volumes),
            env=environment_without_secrets(),
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.PIPE,
            start_new_session=True,  # out of reach of a Ctrl-C for the worker
        )
        self._guards[guest_id] = (full, process)
        assert process.stdout is not None and process.stderr is not None
        async with asyncio.timeout(_GUARD_SECONDS):
            if not await process.stdout.readline():
                raise DriverError((await process.stderr.read()).decode(errors="replace").strip()[-300:])

    def report_overrun(self, guest_id: str) -> None:
        with suppress(KeyError, ProcessLookupError):
            self._guards[guest_id][1].send_signal(signal.SIGUSR1)

    async def close(self) -> None:
        for guest_id in list(self._guards):
            await self.guard(guest_id, None, None)
        self.mounted.clear()
        if self._spare is not None:
            await asyncio.wait([self._spare])
            self._spare = None
        self._spare_path.unlink(missing_ok=True)

    def _make_folder(self, spec: GuestSpec) -> Path:
        folder = self._folder_of(spec.guest_id)
        make_passable(folder.parent, folder)
        if not (folder / "image").is_symlink():
            (folder / "image").symlink_to(f"../../images/{spec.image_version}")  # keeps it from collection
        return folder

    async def _take_spare(self, path: Path) -> MountedImage | None:
        """Move the spare image here, if there is one, and start making the next.

        Mounting an image writes to the device, which a start should not wait for behind a neighbour.
        """

        async def make() -> MountedImage | None:
            with suppress(OSError):  # the start that needed it makes its own, and reports the cause
                return await asyncio.to_thread(_new_image, self._spare_path, self._usual_bytes)
            return None

        if self._spare is not None and not self._spare.done():
            return None
        image, self._spare = self._spare.result() if self._spare else None, None
        if image is not None:
            image.path = image.path.rename(path)
        self._spare = self._tasks.spawn(make(), detached=True)
        return image


def _new_image(path: Path, size_bytes: int) -> MountedImage:
    disk_image.create(path, size_bytes)
    image = MountedImage(path)
    for name in ("disk", "work", "root"):
        (image.root / name).mkdir()
    return image


async def _unnamed_bytes(pids: list[int], server: int | None) -> int:
    if not pids or server is None or not subordinate_ids():
        return await asyncio.to_thread(unnamed_bytes, pids)
    # The guest's open files are closed to the worker's user, so a program joins the namespace of its server.
    result = await run_program(*own_program("unnamed"), *map(str, (server, *pids)), nicely=False)
    return int(result.stdout or 0)


async def _unmount(image: MountedImage | None, mounts: int | None) -> None:
    try:
        if image is not None and image.dirty_bytes() > _WORTH_DISCARDING_BYTES:
            await remove_tree(image.root / "disk")  # or the unmount would first write it all out
    finally:
        closing = None if mounts is None else unmount_in_background(mounts)
    if closing is not None:
        await asyncio.wrap_future(closing)
    if image is not None:
        await asyncio.wrap_future(image.close_in_background())


async def _end(guard: asyncio.subprocess.Process) -> None:
    """End a write guard. It first finishes the calls that it is refusing, which in a frozen guest never return."""
    with suppress(ProcessLookupError):
        guard.terminate()
        try:
            await asyncio.wait_for(guard.wait(), 2)
        except TimeoutError:
            guard.kill()
    await guard.communicate()
