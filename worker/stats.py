"""What a sandbox consumes. Asking never wakes it."""

from contextlib import suppress
from datetime import UTC, datetime

from traforetto.common.limits import KIB, MIB
from traforetto.common.models import Stats
from traforetto.worker import shell
from traforetto.worker.drivers.base import Consumption
from traforetto.worker.sandbox import Sandbox
from traforetto.worker.states import AWAKE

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


async def stats_of(sandbox: Sandbox) -> Stats:
    guest, record = sandbox.guest, sandbox.record
    awake = record.state in AWAKE
    if guest.measuring is not None:
        used = await guest.measuring.measure(guest.spec)
    elif awake:
        used = _parse((await shell.run_script(guest.link, _SCRIPT, _ASK_SECONDS)).stdout)
    else:
        used = Consumption()
    return Stats(
        cpu_seconds=used.cpu_seconds,
        memory_used_bytes=used.memory_bytes,
        memory_limit_bytes=guest.spec.memory_mib * MIB,
        disk_used_bytes=used.disk_bytes,
        uptime_seconds=max((datetime.now(UTC) - record.started_at).total_seconds(), 0) if awake else 0,
    )


def _parse(output: bytes) -> Consumption:
    figures: dict[bytes, int] = {}
    for line in output.splitlines():
        with suppress(ValueError):
            name, value = line.split()
            figures[name] = int(value[:18])
    total, available = figures.get(b"MemTotal:"), figures.get(b"MemAvailable:")
    return Consumption(
        cpu_seconds=figures[b"ticks"] / _TICKS_PER_SECOND if b"ticks" in figures else None,
        memory_bytes=(total - available) * KIB if total and available is not None else None,
        disk_bytes=figures[b"disk"] * KIB if b"disk" in figures else None,
    )
