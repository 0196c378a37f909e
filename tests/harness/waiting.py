"""Waiting for a condition, with a deadline that only a real failure reaches."""

import time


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
