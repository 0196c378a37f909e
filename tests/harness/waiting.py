"""Waiting for a condition, with a deadline that only a real failure reaches."""

import time
from contextlib import suppress


def eventually(check, seconds=30, pause=0.05):
    """Gives `check`'s first true result. An AssertionError counts as not yet."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            if result := check():
                return result
            assert time.monotonic() < deadline, f"still {result!r} after {seconds} s"
        except AssertionError:
            if time.monotonic() >= deadline:
                raise
        time.sleep(pause)


def in_time(attempt, too_late, tries=5):
    """For steps that race a short timeout of the product's. A try that lost raises `too_late`, and is made again."""
    for _ in range(tries - 1):
        with suppress(too_late):
            return attempt()
    return attempt()
