"""How much of a limited resource one client or stream may take, when nobody knows who will want it next."""

from traforetto.common.api.limits import KIB, MIB

_LARGEST_BUFFER_BYTES = 2 * MIB
_SMALLEST_BUFFER_BYTES = 32 * KIB


def within_share(held: float, free: float, ratio: float = 1) -> bool:
    """A client may take more while it holds under `ratio` times what is free, so some is always left."""
    return held < ratio * free


def room_in_share(held: int, free: int, ratio: int) -> int:
    """How much more a client can take before it leaves its share."""
    return max((ratio * free - held) // (ratio + 1), 0)


def buffer_share(already_open: int, largest: int = _LARGEST_BUFFER_BYTES) -> int:
    """A stream's buffer: large for the first few of a sandbox, which are then fast, and small for the rest."""
    return min(max(_LARGEST_BUFFER_BYTES >> already_open // 2, _SMALLEST_BUFFER_BYTES), largest)
