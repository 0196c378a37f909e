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
from traforetto.hub.e2b.web import ENVD_VERSION, moment

_SAMPLE_SECONDS = 0.1


def is_paused(box: AsyncSandbox, facts: E2bSandboxRecord) -> bool:
    """Whether E2B would call it paused. One that only went idle wakes at its next use, and so counts as running."""
    dozes = box.info.state == "hibernating" and box.info.idle_timeout_seconds and facts.paused_at is None
    return box.info.state in PAUSED and not dozes


def end_of(box: AsyncSandbox, facts: E2bSandboxRecord) -> float:
    return facts.paused_at or (facts.end_at if facts.auto_pause else box.info.expires_at.timestamp())


def summary(box: AsyncSandbox, facts: E2bSandboxRecord) -> dict[str, Any]:
    info, paused = box.info, is_paused(box, facts)
    kept_until = None
    if facts.paused_at is not None and facts.retention is not None:
        kept_until = facts.paused_at + facts.retention
    return {
        "templateID": facts.template,
        "alias": facts.template,
        "sandboxID": e2b_id(box.id),
        "clientID": box.id[4:12],
        "envdVersion": ENVD_VERSION,
        "startedAt": moment(info.created_at),
        "endAt": moment(end_of(box, facts)),
        "cpuCount": info.cpu,
        "memoryMB": info.memory_mib,
        "diskSizeMB": 0,
        "state": "paused" if paused else "running",
        "metadata": facts.metadata,
        "volumeMounts": [{"name": mount.name, "path": path} for path, mount in info.volumes.items()],
        "pausedRetentionSeconds": facts.retention,
        "expiresAt": kept_until and moment(kept_until),
    }


def detail(box: AsyncSandbox, facts: E2bSandboxRecord) -> dict[str, Any]:
    found = summary(box, facts)
    on_timeout = "pause" if facts.auto_pause else "kill"
    found["lifecycle"] = {"autoResume": facts.auto_resume, "onTimeout": on_timeout}
    found["allowInternetAccess"] = False if box.info.network == "none" else facts.allow_internet_access
    if facts.network is not None:
        found["network"] = facts.network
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
        "timestamp": moment(now := int(time.time())),
        "timestampUnix": now,
        "cpuCount": box.info.cpu,
        "cpuUsedPct": round(100 * min(max(busy, 0), 1), 2),
        "memUsed": after.memory_used_bytes or 0,
        "memTotal": after.memory_limit_bytes,
        "memCache": 0,
        "diskUsed": used,
        "diskTotal": used + free,
    }
