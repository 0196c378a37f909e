"""The JSON in which E2B's API shows a sandbox and its metrics."""

import asyncio
import time
from contextlib import suppress
from typing import Any

from traforetto import AsyncSandbox
from traforetto.common.api import limits
from traforetto.hub.e2b.identity import e2b_id
from traforetto.hub.e2b.sandboxes import PAUSED
from traforetto.hub.e2b.store import E2bSandboxRecord
from traforetto.hub.e2b.web import ENVD_VERSION, iso_time

_SAMPLE_SECONDS = 0.1


def is_paused(box: AsyncSandbox, record: E2bSandboxRecord) -> bool:
    """Whether E2B would call it paused. One that only went idle wakes at its next use, and so counts as running."""
    dozes = box.info.state == "hibernating" and box.info.idle_timeout_seconds and record.paused_at is None
    return box.info.state in PAUSED and not dozes


def end_of(box: AsyncSandbox, record: E2bSandboxRecord) -> float:
    return record.paused_at or (record.end_at if record.auto_pause else box.info.expires_at.timestamp())


def summary(box: AsyncSandbox, record: E2bSandboxRecord) -> dict[str, Any]:
    info, paused = box.info, is_paused(box, record)
    kept_until = None
    if record.paused_at is not None and record.retention is not None:
        kept_until = record.paused_at + record.retention
    return {
        "templateID": record.template,
        "alias": record.template,
        "sandboxID": e2b_id(box.id),
        "clientID": box.id[4:12],
        "envdVersion": ENVD_VERSION,
        "startedAt": iso_time(info.created_at),
        "endAt": iso_time(end_of(box, record)),
        "cpuCount": info.cpu,
        "memoryMB": info.memory_mib,
        "diskSizeMB": 0,
        "state": "paused" if paused else "running",
        "metadata": record.metadata,
        "volumeMounts": [{"name": mount.name, "path": path} for path, mount in info.volumes.items()],
        "pausedRetentionSeconds": record.retention,
        "expiresAt": kept_until and iso_time(kept_until),
    }


def detail(box: AsyncSandbox, record: E2bSandboxRecord) -> dict[str, Any]:
    found = summary(box, record)
    on_timeout = "pause" if record.auto_pause else "kill"
    found["lifecycle"] = {"autoResume": record.auto_resume, "onTimeout": on_timeout}
    found["allowInternetAccess"] = False if box.info.network == "none" else record.allow_internet_access
    if record.network is not None:
        found["network"] = record.network
    if found["state"] == "paused":
        found["pauseMode"] = "full" if "processes" in (box.info.kept or ()) else "filesystem"
    return found


async def sample(box: AsyncSandbox) -> dict[str, Any]:
    """Measure a running sandbox's metrics now. No history is kept."""
    before, began = await box.stats(), time.monotonic()
    await asyncio.sleep(_SAMPLE_SECONDS)
    after, seconds = await box.stats(), time.monotonic() - began
    busy = ((after.cpu_seconds or 0) - (before.cpu_seconds or 0)) / seconds / box.info.cpu
    used, free = after.disk_used_bytes or 0, 0
    with suppress(ValueError, IndexError):
        free = int((await box.run("df -Pk /", max_output_bytes=1000)).stdout.split()[-3]) * limits.KIB
    return {
        "timestamp": iso_time(now := int(time.time())),
        "timestampUnix": now,
        "cpuCount": box.info.cpu,
        "cpuUsedPct": round(100 * min(max(busy, 0), 1), 2),
        "memUsed": after.memory_used_bytes or 0,
        "memTotal": after.memory_limit_bytes,
        "memCache": 0,
        "diskUsed": used,
        "diskTotal": used + free,
    }
