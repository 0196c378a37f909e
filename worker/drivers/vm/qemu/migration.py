"""Moves a stopped guest's memory and devices between QEMU and an open file."""

from typing import Any, BinaryIO

from traforetto.worker.drivers.vm.qemu.monitor import Monitor

AWAIT_MEMORY = ("-S", "-incoming", "defer")
_UNLIMITED_BANDWIDTH = 2**40


async def write_memory(monitor: Monitor, file: BinaryIO) -> str | None:
    """Gives the reason if it fails."""
    await monitor.ask("getfd", {"fdname": "memory"}, file.fileno())
    await monitor.ask("migrate-set-parameters", {"max-bandwidth": _UNLIMITED_BANDWIDTH})
    await monitor.ask("migrate", {"uri": "fd:memory"})
    outcome = await monitor.poll("query-migrate", _has_ended)
    return None if outcome["status"] == "completed" else str(outcome.get("error-desc", outcome["status"]))


async def load_memory(monitor: Monitor, file: BinaryIO) -> None:
    """Into a QEMU that was started with `AWAIT_MEMORY`, from the file's position on."""
    await monitor.ask("getfd", {"fdname": "memory"}, file.fileno())
    await monitor.ask("migrate-incoming", {"uri": "fd:memory"})
    await monitor.poll("query-status", lambda answer: answer["status"] != "inmigrate")


async def cancel_writing(monitor: Monitor) -> None:
    await monitor.ask("migrate_cancel")
    await monitor.poll("query-migrate", _has_ended)


def _has_ended(migration: dict[str, Any]) -> bool:
    return migration.get("status", "none") in ("none", "completed", "failed", "cancelled")
