"""Exponential backoff for code that keeps its own count of failures. A plain retry loop uses tenacity."""


def backoff_seconds(failures: int, first: float, longest: float) -> float:
    """The pause after this many failures in a row: `first` after one, and doubling up to `longest`."""
    return min(first * 2.0 ** min(failures - 1, 64), longest)
