"""How a request can get no answer, whichever library carried it. httpx is slow to load, so it waits for its use."""

from collections.abc import Iterator
from contextlib import contextmanager


class TransportError(Exception):
    def __init__(self, reason: str, *, unsent: bool = False, timed_out: bool = False) -> None:
        super().__init__(reason)
        self.unsent = unsent
        self.timed_out = timed_out


@contextmanager
def from_socket(*, unsent: bool = False) -> Iterator[None]:
    try:
        yield
    except TimeoutError as error:
        raise TransportError("", unsent=unsent, timed_out=True) from error
    except (OSError, UnicodeError) as error:
        raise TransportError(str(error) or type(error).__name__, unsent=unsent) from error


@contextmanager
def from_httpx() -> Iterator[None]:
    import httpx

    try:
        yield
    except httpx.TransportError as error:
        unsent = isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
        raise TransportError(
            str(error), unsent=unsent, timed_out=isinstance(error, httpx.TimeoutException)
        ) from error
