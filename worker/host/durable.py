"""Makes files and folder entries survive a power cut."""

import asyncio
from pathlib import Path

from traforetto.common.fsync import fsync_paths


async def sync_paths(*paths: Path) -> None:
    """Write these files to the device. For a folder, that is its list of names."""
    await asyncio.to_thread(fsync_paths, *paths)


async def sync_folder(folder: Path, parents: int = 1) -> None:
    """Write a folder's regular files, its names, and those of so many `parents` to the device."""
    files = [path for path in folder.iterdir() if path.is_file()]
    await sync_paths(*files, folder, *folder.parents[:parents])


async def put_in_place(draft: Path, path: Path) -> None:
    """Rename a file so that a power cut leaves `path` as it was or whole, and whole once this returns."""
    await sync_paths(draft)
    draft.replace(path)
    await sync_paths(path.parent)


async def remove_for_good(path: Path) -> None:
    """Remove a file, if it is there, so that no power cut brings it back."""
    if path.exists():
        await asyncio.to_thread(path.unlink, missing_ok=True)
        await sync_paths(path.parent)
