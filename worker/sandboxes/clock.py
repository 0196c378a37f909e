"""The clock that leases run on."""

import time
from datetime import UTC, datetime


def steady_now() -> float:
    """Seconds on a clock that setting the time does not move. Unlike time.monotonic, it runs during sleep."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def steady_deadline(moment: datetime) -> float:
    return steady_now() + (moment - datetime.now(UTC)).total_seconds()
