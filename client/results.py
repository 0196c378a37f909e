"""A command's output and its result, as the client returns them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from typing_extensions import Self

from traforetto.errors import CommandError


@dataclass(frozen=True)
class Output:
    """One piece of a stream. A character that is split between pieces shows in the `text` of the last."""

    stream: Literal["stdout", "stderr"]
    data: bytes
    text: str


@dataclass(frozen=True, repr=False)
class Result:
    exit_code: int
    stdout_bytes: bytes
    stderr_bytes: bytes
    signal: str | None = None
    timed_out: bool = False
    out_of_memory: bool = False
    truncated: bool = False
    """The start of the output is missing."""

    @cached_property
    def stdout(self) -> str:
        return self.stdout_bytes.decode(errors="replace")

    @cached_property
    def stderr(self) -> str:
        return self.stderr_bytes.decode(errors="replace")

    def check(self) -> Self:
        """Raise `CommandError` unless the command succeeded."""
        if self.exit_code == 0 and not self.timed_out:
            return self
        ending = f"was killed by {self.signal}" if self.signal else f"exited with {self.exit_code}"
        ending = "timed out" if self.timed_out else "ran out of memory" if self.out_of_memory else ending
        tail = (self.stderr_bytes or self.stdout_bytes)[-1000:].decode(errors="replace").strip()
        error = CommandError(f"the command {ending}" + (f": {tail}" if tail else ""))
        error.result = self
        raise error

    def __repr__(self) -> str:
        shown = [f"exit_code={self.exit_code}"]
        for name, data in (("stdout", self.stdout_bytes), ("stderr", self.stderr_bytes)):
            shown.append(f"{name}={data[:200].decode(errors='replace')!r}{'...' * (len(data) > 200)}")
        notable = ("signal", "timed_out", "out_of_memory", "truncated")
        shown += [f"{name}={getattr(self, name)!r}" for name in notable if getattr(self, name)]
        return f"Result({', '.join(shown)})"
