"""Reads a Dockerfile with BuildKit's parser, and refuses what no build here could do before any step runs."""

import re
from bisect import bisect_left
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from traforetto.common.api import limits
from traforetto.common.text import read_text_file
from traforetto.errors import BuildError, ConfigurationError

_MAX_BYTES = limits.MIB
_FLAGS = {
    **dict.fromkeys(("ARG", "CMD", "ENTRYPOINT", "ENV", "EXPOSE", "LABEL", "MAINTAINER"), ()),
    **dict.fromkeys(("SHELL", "STOPSIGNAL", "USER", "VOLUME", "WORKDIR"), ()),
    "FROM": ("platform",),
    "RUN": ("network",),
    "COPY": ("from", "chown", "chmod", "link"),  # a link changes only how BuildKit caches
    "ADD": ("chown", "chmod", "link", "checksum"),
}
_UNSUPPORTED = ("HEALTHCHECK", "ONBUILD")
_ONE_ARGUMENT = ("STOPSIGNAL", "USER", "WORKDIR")
_DIRECTIVE = re.compile(r"#\s*([a-z]+)\s*=\s*(.*?)\s*", re.IGNORECASE)
_HEREDOC = re.compile(r"[0-9]*<<(-?)([^<]+)")


class Heredoc(NamedTuple):
    name: str
    content: str


@dataclass(frozen=True)
class Instruction:
    name: str
    arguments: tuple[str, ...]
    is_json: bool
    flags: dict[str, str]
    heredocs: tuple[Heredoc, ...]
    file: str
    line: int
    text: str  # for people

    def error(self, cause: str, output: str = "") -> BuildError:
        return BuildError(f"{self.file}, line {self.line}: {self.text}: {cause}", self.line, output)

    def heredoc_at(self, word: str) -> tuple[Heredoc, bool] | None:
        """The heredoc that a word such as `<<EOF` stands for, and whether its variables are expanded."""
        marker = _HEREDOC.fullmatch(word)
        name = re.sub(r"""["'\\]""", "", marker[2]) if marker else None
        found = next((heredoc for heredoc in self.heredocs if heredoc.name == name), None)
        if marker is None or found is None:
            return None
        content = re.sub(r"(?m)^\t+", "", found.content) if marker[1] else found.content
        return Heredoc(found.name, content), name == marker[2]


@dataclass
class Stage:
    start: Instruction
    name: str | None
    instructions: list[Instruction] = field(default_factory=list)


class Dockerfile(NamedTuple):
    arguments: list[Instruction]  # before the first FROM
    stages: list[Stage]
    escape: str
    text: str


def read_dockerfile(path: Path) -> Dockerfile:
    if path.is_file() and path.stat().st_size > _MAX_BYTES:
        raise BuildError(f"{path} is over {_MAX_BYTES:,} bytes, which no Dockerfile needs")
    text = read_text_file(path, "the Dockerfile", BuildError)
    found = Dockerfile([], [], _escape_in(text), text)
    for command in _parse(text, path.name):
        instruction = _instruction(command, path.name)
        if instruction.name == "FROM":
            found.stages.append(_stage(instruction, found.stages))
        elif found.stages:
            found.stages[-1].instructions.append(instruction)
        elif instruction.name == "ARG":
            found.arguments.append(instruction)
        else:
            raise instruction.error("only ARG may come before the first FROM")
    if not found.stages:
        raise BuildError(f"{path.name} has no FROM")
    return found


def _parse(text: str, file: str) -> tuple[Any, ...]:
    try:
        import dockerfile
    except ImportError:
        raise ConfigurationError(
            "a build needs the package dockerfile; install Go, then pip install dockerfile"
        ) from None

    lines = text.split("\n")

    def error_in_first(line_count: int) -> str | None:
        try:
            dockerfile.parse_string("\n".join(lines[:line_count]))
        except dockerfile.GoParseError as error:
            return str(error)
        return None

    if "\0" in text:
        line, cause = text.count("\n", 0, text.index("\0")) + 1, "it has a NUL character"
    elif (found := error_in_first(len(lines))) is None:
        return tuple(dockerfile.parse_string(text))
    elif "no instructions" in (cause := found):
        return ()
    elif "heredoc" in cause:  # the parser names no line, so shorter texts are tried
        starts = [number for number, line_text in enumerate(lines) if "<<" in line_text]
        line = next((number for number in reversed(starts) if error_in_first(number) != cause), 0) + 1
    else:
        line = bisect_left(range(len(lines) + 1), True, key=lambda count: error_in_first(count) == cause)
    raise BuildError(f"{file}, line {line}: {cause}", line)


def _instruction(command: Any, file: str) -> Instruction:
    flags = dict(flag.removeprefix("--").partition("=")[::2] for flag in command.flags)
    shown = " ".join(command.original.partition("\n")[0].split())
    found = Instruction(
        command.cmd.upper(),
        command.value,
        command.json,
        flags,
        tuple(Heredoc(heredoc.name, heredoc.content) for heredoc in command.heredocs),
        file,
        command.start_line,
        shown if len(shown) <= 100 else f"{shown[:97]}...",
    )
    name, count = found.name, len(found.arguments)
    if name not in _FLAGS:
        raise found.error(
            f"{name} is not supported" if name in _UNSUPPORTED else "there is no such instruction"
        )
    if unknown := flags.keys() - _FLAGS[name]:
        raise found.error(f"{name} --{min(unknown)} is not supported")
    if len(flags) < len(command.flags):
        raise found.error("a flag is given twice")
    if flags.get("network", "none") not in ("none", "default"):
        raise found.error("--network can be none or default")
    may_be_empty = name in ("CMD", "ENTRYPOINT") and found.is_json
    if not may_be_empty and count < (2 if name in ("COPY", "ADD") else 1):
        raise found.error("an argument is missing")
    if name in _ONE_ARGUMENT and count > 1:
        raise found.error("it takes one argument")
    if name == "SHELL" and not found.is_json:
        raise found.error('it takes a JSON list, such as ["/bin/bash", "-c"]')
    return found


def _stage(start: Instruction, earlier: list[Stage]) -> Stage:
    words = start.arguments
    if len(words) == 1:
        return Stage(start, None)
    name = words[-1].lower()
    if len(words) != 3 or words[1].upper() != "AS" or not re.fullmatch(r"[a-z][a-z0-9_.-]*", name):
        raise start.error("it must be FROM IMAGE, or FROM IMAGE AS NAME")
    if any(stage.name == name for stage in earlier):
        raise start.error("an earlier stage has that name")
    return Stage(start, name)


def _escape_in(text: str) -> str:
    for line in text.split("\n"):
        if (directive := _DIRECTIVE.fullmatch(line.strip())) is None:
            break
        if directive[1].lower() == "escape":
            return directive[2]
    return "\\"
