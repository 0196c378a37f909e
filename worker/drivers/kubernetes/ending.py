"""Finds where a script in a pod ends, and its exit code, from a mark in its own output.

The exec API gives a status only once background children have closed the output too, and a node may drop the
last output of a process that has exited. So a parent marks the end in each stream, and stays a while.
"""

import os

_CODE_DIGITS = 3
_STAY_SECONDS = 5


def new_mark() -> bytes:
    return b"\xfd" + os.urandom(12).hex().encode()


def marking_line(script: str, mark: bytes) -> str:
    """Wrap a script so that it leads a session, prints its pid first, and ends with the mark. `tf_nl` is a newline."""
    word = "'" + f"echo $$\n{script}".replace("'", "'\\''").replace("\n", "'\"$tf_nl\"'") + "'"
    say = f"printf '\\375{mark[1:].decode()}%0{_CODE_DIGITS}d' $tf_code"
    return (
        f'set -- /bin/sh -c {word}; command -v setsid >/dev/null || exec "$@"; '
        '{ (exec setsid "$@" 2>&3 3>&-); tf_code=$?; } 3>&2 2>/dev/null; '
        f"{say}; {say} >&2; exec >/dev/null 2>&1; cat; exec sleep {_STAY_SECONDS}\n"
    )


class DelimitedStream:
    """Passes on one output stream of a script, up to its mark."""

    def __init__(self, mark: bytes) -> None:
        self.ended = False
        self.code: int | None = None  # stays None if part of the mark was taken for output
        self._mark = mark
        self._held = b""  # may be the start of the mark
        self._passed = 0  # of that

    @property
    def holds_back(self) -> bool:
        return not self.ended and self._passed < len(self._held) < len(self._mark)

    def take(self, data: bytes) -> bytes:
        if self.ended:
            return b""
        held, mark = self._held + data, self._mark
        if (start := held.find(mark)) < 0:
            start = held.rfind(mark[:1], -len(mark))
            start = start if start >= 0 and mark.startswith(held[start:]) else len(held)
        output = held[self._passed : start]
        self._held, self._passed = held[start:], max(self._passed - start, 0)
        if len(digits := self._held[len(mark) :][:_CODE_DIGITS]) == _CODE_DIGITS:
            self.ended = True
            self.code = int(digits) & 255 if digits.isdigit() and not self._passed else None
        return output

    def release(self) -> bytes:
        """Give up the bytes held back. Binary output can end as the mark begins, and its reader may be waiting."""
        output, self._passed = self._held[self._passed :], len(self._held)
        return output
