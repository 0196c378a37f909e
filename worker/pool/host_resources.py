"""The cores and memory that this machine offers, and how they are divided between guests."""

import math
import os
import sys

import psutil

from traforetto.common.api.limits import MIB
from traforetto.common.protocol.capacity import Sizing, Usage, usage_of
from traforetto.worker.capabilities import Capabilities
from traforetto.worker.host.own_cgroup import cpu_cap, memory_cap
from traforetto.worker.settings import HostSettings

_MACOS_GUEST_LIMIT = 2  # Apple's hypervisor runs no more macOS guests than this
_SPARE_PART = 32  # of the host's memory, which containers of the default size leave free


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
