"""What this machine offers: its cores and memory, how guests divide them, and the drivers that work here."""

import asyncio
import math
import os
import sys
from collections.abc import Mapping

import psutil
import structlog

from traforetto.common.api.errors import StartupError
from traforetto.common.api.limits import MIB
from traforetto.common.api.models import Virtualization
from traforetto.common.auth.origins import is_loopback
from traforetto.common.protocol.capacity import Sizing, Usage, usage_of
from traforetto.common.protocol.heartbeats import Offer
from traforetto.worker.capabilities import Capabilities
from traforetto.worker.drivers.base import Driver, Probe
from traforetto.worker.host.own_cgroup import cpu_cap, memory_cap
from traforetto.worker.settings import HostSettings, WorkerSettings

_MACOS_GUEST_LIMIT = 2  # Apple's hypervisor runs no more macOS guests than this
_SPARE_PART = 32  # of the host's memory, which containers of the default size leave free
log = structlog.get_logger()


def offered_capacity(settings: HostSettings) -> Usage:
    cores = settings.cpu_cores or host_cores()
    memory_mib = settings.memory_mib or host_memory_mib()
    live = settings.max_live_sandboxes or (_MACOS_GUEST_LIMIT if sys.platform == "darwin" else cores)
    return Usage(cores, memory_mib, live)


def sizing_for(settings: HostSettings, total: Usage, capabilities: Capabilities) -> Sizing:
    """How a driver's guests are sized. A VM keeps all memory that it has touched, so VMs never overcommit."""
    if settings.memory_mib is None and not capabilities.own_kernel:
        # Or the few MiB of one hibernating container would leave a free core without its memory.
        total = total.minus(Usage(memory_mib=total.memory_mib // _SPARE_PART))
    mib_per_cpu = settings.memory_mib_per_cpu or usage_of(1, total).memory_mib
    return Sizing(mib_per_cpu, 1 if capabilities.own_kernel else settings.memory_overcommit)


def host_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else psutil.cpu_count() or 1
    cap = cpu_cap()
    return cores if cap is None else min(cores, max(1, math.floor(cap)))


def host_memory_mib() -> int:
    total = int(psutil.virtual_memory().total)
    return min(total, memory_cap() or total) // MIB


async def probe_drivers(
    settings: WorkerSettings, drivers: Mapping[str, Driver], required: Virtualization | None
) -> dict[str, Offer]:
    """The offer of each usable driver. One that was named has to work, and `process` alone is not enough."""
    production = bool(settings.secrets())
    named = {*settings.drivers, *([required] if required else [])}
    if settings.uses_kubernetes:
        named.add("kubernetes")
    if production and "process" in named:
        raise StartupError(
            "the process driver isolates nothing, so production mode refuses it; use container"
        )
    candidates = [name for name in drivers if name in named or not settings.drivers]
    if production or not is_loopback(settings.host):
        candidates = [name for name in candidates if name in named or drivers[name].capabilities.isolated]
    results = await asyncio.gather(*(drivers[name].probe() for name in candidates))
    probes = dict(zip(candidates, results, strict=True))
    offers: dict[str, Offer] = {}
    for name, probe in probes.items():
        capabilities = drivers[name].capabilities
        if probe.usable and settings.default_network and not capabilities.takes_network_policy:
            probe = probes[name] = Probe(False, "it cannot enforce default_network", "unset default_network")
        if probe.usable and production and probe.missing_walls:
            problems = ", and ".join(missing.problem for missing in probe.missing_walls)
            fixes = ". Also: ".join(missing.fix for missing in probe.missing_walls)
            probe = probes[name] = Probe(False, f"production mode refuses it, since {problems}", fixes)
            log.warning("driver_refused", virtualization=name, reason=probe.detail, fix=probe.fix)
        if not probe.usable:
            if name in named:
                raise StartupError(_why_not(name, probe))
            log.info("driver_unusable", virtualization=name, reason=probe.detail, fix=probe.fix)
            continue
        log.info("driver_ready", virtualization=name, detail=probe.detail)
        for warning in probe.warnings:
            log.warning("driver_warning", virtualization=name, detail=warning)
        offers[name] = Offer(
            default_image=probe.default_image,
            enforces_network=capabilities.takes_network_policy,
            mounts_volumes=capabilities.can_mount or capabilities.keeps_volumes,
            fetches_nix=bool(settings.nix_caches) and capabilities.fetches_nix,
            allowed_images=settings.allowed_images,
        )
    if not any(drivers[name].capabilities.isolated or name in named for name in offers):
        reasons = [_why_not(name, probe) for name, probe in probes.items() if not probe.usable]
        raise StartupError("\n  ".join(["no driver can isolate a guest here:", *reasons]))
    return offers


def _why_not(name: str, probe: Probe) -> str:
    return f"{name} does not work here: {probe.detail}" + (f". To fix it: {probe.fix}" if probe.fix else "")
