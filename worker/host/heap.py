"""Tunes glibc's allocator for fast file transfers, in the worker and in a container's SSH server."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT_BYTES = 4 * 1024 * 1024


def reuse_freed_buffers() -> None:
    """Keep freed memory, or each packet's copies cost a page fault for every page: over half of a download's time."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _KEPT_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
