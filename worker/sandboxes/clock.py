"""The clock that leases run on."""

import time
from datetime import UTC, datetime


def steady_now() -> float:
    """Unmoved when the wall clock is set. Unlike time.monotonic, it goes on while a laptop sleeps."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def steady_deadline(moment: datetime) -> float:
    return steady_now() + (moment - datetime.now(UTC)).total_seconds()
