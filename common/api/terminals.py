"""How the CLI and the worker signal the end of input to a command on a terminal.

A terminal has no lasting end, only Ctrl-D, which one read uses up. Linux also turns a waiting one into a NUL when a
line editor takes the terminal over. So whoever knows that no more input can come says it again until the command ends.
"""

from collections.abc import Iterator

END_OF_INPUT = b"\x04"


def pauses_between_ends() -> Iterator[float]:
    """Pauses between Ctrl-Ds. They grow, so that what a command never reads stays far below a terminal's buffer."""
    seconds = 0.25
    while True:
        yield seconds
        seconds *= 1.1
