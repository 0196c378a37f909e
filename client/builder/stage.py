"""What a stage's instructions have set so far: the image's config, and the build's arguments."""

import posixpath
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from traforetto.client.builder import words
from traforetto.client.builder.dockerfile import Instruction
from traforetto.common.api.storage import ImageConfig

_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_PORTS = re.compile(r"([0-9]{1,5})(?:-([0-9]{1,5}))?(?:/(tcp|udp|sctp))?")
_SCRIPT = (
    'printf %s "$1" >/dev/shm/step && chmod +x /dev/shm/step && exec /dev/shm/step'  # which is in no image
)


@dataclass
class StageSettings:
    config: ImageConfig
    escape: str
    given: Mapping[str, str]  # on the command line
    outer: Mapping[str, str]  # before the first FROM
    arguments: dict[str, str] = field(default_factory=dict)
    _has_own_cmd: bool = False

    def __post_init__(self) -> None:
        self.config = self.config.model_copy(deep=True)
        self.config.env.setdefault("PATH", _PATH)

    @property
    def env(self) -> dict[str, str]:
        return self.arguments | self.config.env

    @property
    def workdir(self) -> str:
        return self.config.workdir or "/"

    def expand(self, text: str, *, heredoc: bool = False) -> str:
        return words.expand(text, self.env, self.escape, heredoc=heredoc)

    def command_of(self, instruction: Instruction) -> list[str]:
        if instruction.is_json:
            return list(instruction.arguments)
        line = instruction.arguments[0]
        if len(instruction.heredocs) == 1 and (alone := instruction.heredoc_at(line.strip())):
            if (line := alone[0].content).startswith("#!"):
                return ["/bin/sh", "-c", _SCRIPT, "sh", line]
        else:
            line += "".join(f"\n{content}{name}" for name, content in instruction.heredocs)
        return [*(self.config.shell or ["/bin/sh", "-c"]), line]

    def apply(self, instruction: Instruction) -> list[str]:
        """Gives the folders that it needs to be there."""
        config, name, given = self.config, instruction.name, instruction.arguments
        if name == "ARG":
            for word in given:
                declare(word, self.arguments, self.given, self.outer, self.expand)
        elif name in ("ENV", "LABEL"):
            values = [self.expand(word) for word in given]
            if not all(values[::2]):
                raise ValueError("a name is empty")
            (config.env if name == "ENV" else config.labels).update(
                zip(values[::2], values[1::2], strict=True)
            )
        elif name == "MAINTAINER":
            config.labels["org.opencontainers.image.authors"] = given[0]
        elif name == "CMD":
            config.cmd, self._has_own_cmd = self.command_of(instruction), True
        elif name == "ENTRYPOINT":
            config.entrypoint, config.cmd = (
                self.command_of(instruction),
                config.cmd if self._has_own_cmd else [],
            )
        elif name == "SHELL":
            config.shell = list(given)
        elif name == "USER":
            config.user = self.expand(given[0]) or None
        elif name == "STOPSIGNAL":
            config.stop_signal = self.expand(given[0])
        elif name == "EXPOSE":
            ports = (port for word in given for text in self.expand(word).split() for port in _ports_in(text))
            config.exposed_ports = sorted({*config.exposed_ports, *ports})
        elif name == "WORKDIR":
            config.workdir = self._absolute(given[0])
            return [config.workdir]
        elif name == "VOLUME":
            config.volumes = sorted({*config.volumes, *(folders := list(map(self._absolute, given)))})
            return folders
        return []

    def _absolute(self, word: str) -> str:
        if not (path := self.expand(word)):
            raise ValueError("the path is empty")
        return "/" + posixpath.normpath(posixpath.join(self.workdir, path)).lstrip("/")


def declare(
    word: str,
    arguments: dict[str, str],
    given: Mapping[str, str],
    outer: Mapping[str, str],
    expand: Callable[[str], str],
) -> None:
    """One word of an ARG."""
    name, has_default, default = word.partition("=")
    if name in given:
        arguments[name] = given[name]
    elif has_default:
        arguments[name] = expand(default)
    elif name in outer:
        arguments[name] = outer[name]


def _ports_in(text: str) -> list[str]:
    if (found := _PORTS.fullmatch(text.lower())) is None or not int(found[1]) <= int(
        found[2] or found[1]
    ) < 65536:
        raise ValueError(f"{text!r} is not a port such as 80, 53/udp or 8000-8010")
    return [f"{port}/{found[3] or 'tcp'}" for port in range(int(found[1]), int(found[2] or found[1]) + 1)]
