"""Asks a guest with a kernel of its own how much CPU, memory and disk it uses."""

from contextlib import suppress

from traforetto.common.api.limits import KIB
from traforetto.worker.drivers.base import ResourceUsage
from traforetto.worker.exec import scripts
from traforetto.worker.ssh.pool import SshPool

_ASK_SECONDS = 20
_TICKS_PER_SECOND = 100
_SCRIPT = """
if [ -r /proc/stat ]; then
    read -r _ user nice system _ </proc/stat
    echo "ticks $((user + nice + system))"
    while read -r name kib _; do
        case $name in MemTotal: | MemAvailable:) echo "$name $kib" ;; esac
    done </proc/meminfo
fi
df -Pk / | { read -r _; read -r _ _ used _; echo "disk $used"; }
"""


async def read_usage(ssh: SshPool) -> ResourceUsage:
    output = (await scripts.run_script(ssh, _SCRIPT, _ASK_SECONDS)).stdout
    figures: dict[bytes, int] = {}
    for line in output.splitlines():
        with suppress(ValueError):
            name, value = line.split()
            figures[name] = int(value[:18])
    total, available = figures.get(b"MemTotal:"), figures.get(b"MemAvailable:")
    return ResourceUsage(
        cpu_seconds=figures[b"ticks"] / _TICKS_PER_SECOND if b"ticks" in figures else None,
        memory_bytes=(total - available) * KIB if total and available is not None else None,
        disk_bytes=figures[b"disk"] * KIB if b"disk" in figures else None,
    )
