"""Measures a pod's CPU, memory and disk use, with a script that reads its cgroup from inside."""

from contextlib import suppress

from traforetto.common.api.limits import KIB
from traforetto.worker.drivers.base import ResourceUsage
from traforetto.worker.drivers.kubernetes.manifests import WRITABLE
from traforetto.worker.drivers.kubernetes.streams import PodStreams
from traforetto.worker.errors import DriverError

_SCRIPT = f"""cd /sys/fs/cgroup
show() {{ [ ! -r "$2" ] || {{ read -r first second <"$2"; echo "$1 ${{second:-$first}}"; }}; }}
show microseconds cpu.stat; show nanoseconds cpuacct/cpuacct.usage
show memory memory.current; show memory memory/memory.usage_in_bytes
du -skx {" ".join(WRITABLE.values())} 2>/dev/null | while read -r kib _; do echo "disk $kib"; done"""


async def consumption_of(streams: PodStreams) -> ResourceUsage:
    sums: dict[bytes, int] = {}
    with suppress(DriverError):
        for line in (await streams.run(_SCRIPT)).splitlines()[:16]:
            with suppress(ValueError):
                name, value = line.split()
                sums[name] = sums.get(name, 0) + int(value[:18])
    nanoseconds = sums.get(b"nanoseconds") or 1000 * sums.get(b"microseconds", 0)
    return ResourceUsage(nanoseconds / 1e9 or None, sums.get(b"memory"), KIB * sums.get(b"disk", 0) or None)
