"""Copies the disk of a running QEMU guest, for a fork or a saved image, with a block job."""

from pathlib import Path

from traforetto.worker.drivers.vm.qemu.monitor import Monitor
from traforetto.worker.drivers.vm.shared.disks import BASE, DRAFT, commit_disk, draft_disk
from traforetto.worker.errors import DriverError

DISK_NODE = "disk"
_FORK = "fork"
_FORK_FDSET = 1


async def copy_live_disk(monitor: Monitor, parent: Path, child: Path) -> None:
    """Copy the disk as it is at this instant. The parent runs on, so no crash can leave it paused."""
    await draft_disk(parent / BASE, child)
    await end_copy(monitor)
    with (child / DRAFT).open("r+b") as draft:
        await monitor.execute("add-fd", {"fdset-id": _FORK_FDSET}, draft.fileno())
    file = {"driver": "file", "filename": f"/dev/fdset/{_FORK_FDSET}", "locking": "off"}
    await monitor.execute(
        "blockdev-add", {"driver": "qcow2", "node-name": _FORK, "file": file, "backing": None}
    )
    job = {"job-id": _FORK, "device": DISK_NODE, "target": _FORK, "sync": "top", "auto-dismiss": False}
    await monitor.execute("blockdev-backup", job)
    failure = await _wait_for_job(monitor)
    await end_copy(monitor)
    if failure:
        (child / DRAFT).unlink()
        raise DriverError(f"QEMU could not copy the disk: {failure}")
    await commit_disk(child)


async def end_copy(monitor: Monitor) -> None:
    """Undo whatever QEMU still has of a copy, finished or cut short."""
    if await monitor.execute("query-jobs"):
        await monitor.try_execute("job-cancel", {"id": _FORK})
        await _wait_for_job(monitor)
        await monitor.execute("job-dismiss", {"id": _FORK})
    await monitor.try_execute("blockdev-del", {"node-name": _FORK})
    await monitor.try_execute("remove-fd", {"fdset-id": _FORK_FDSET})


async def _wait_for_job(monitor: Monitor) -> str | None:
    (job,) = await monitor.poll("query-jobs", lambda jobs: jobs[0]["status"] == "concluded")
    return str(job["error"]) if "error" in job else None
