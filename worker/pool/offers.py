"""Probes the drivers at start, and turns those that work here into the worker's offers to the controller."""

import asyncio
from collections.abc import Mapping

import structlog

from traforetto.common.api.errors import StartupError
from traforetto.common.api.models import Virtualization
from traforetto.common.auth.origins import is_loopback
from traforetto.common.protocol.heartbeats import Offer
from traforetto.worker.drivers.base import Driver, Probe
from traforetto.worker.settings import WorkerSettings

log = structlog.get_logger()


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
