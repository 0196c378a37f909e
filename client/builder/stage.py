"""The Dockerfile instructions that change settings and not files, such as ENV, ARG and CMD, for one stage."""

import posixpath
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from traforetto.client.builder import words
from traforetto.client.builder.dockerfile import Instruction
from traforetto.common.api.storage import ImageConfig

DEFAULT_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_PORTS = re.compile(r"([0-9]{1,5})(?:-([0-9]{1,5}))?(?:/(tcp|udp|sctp))?")
# /dev/shm is in no image.
_SCRIPT = 'printf %s "$1" >/dev/shm/step && chmod +x /dev/shm/step && exec /dev/shm/step'


@dataclass
class StageSettings:
    config: ImageConfig
    escape: str
    build_args: Mapping[str, str]  # on the command line
    global_args: Mapping[str, str]  # before the first FROM
    arguments: dict[str, str] = field(default_factory=dict)
    _has_own_cmd: bool = False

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
        """Apply an instruction, and return the folders that it needs to be there."""
        config, name, operands = self.config, instruction.name, instruction.arguments
        if name == "ARG":
            for word in operands:
                self._declare_arg(word)
        elif name in ("ENV", "LABEL"):
            values = [self.expand(word) for word in operands]
            if not all(values[::2]):
                raise ValueError("a name is empty")
            target = config.env if name == "ENV" else config.labels
            target.update(zip(values[::2], values[1::2], strict=True))
        elif name == "MAINTAINER":
            config.labels["org.opencontainers.image.authors"] = operands[0]
        elif name == "CMD":
            config.cmd, self._has_own_cmd = self.command_of(instruction), True
        elif name == "ENTRYPOINT":
            config.entrypoint = self.command_of(instruction)
            if not self._has_own_cmd:
                config.cmd = []
        elif name == "SHELL":
            config.shell = list(operands)
        elif name == "USER":
            config.user = self.expand(operands[0]) or None
        elif name == "STOPSIGNAL":
            config.stop_signal = self.expand(operands[0])
        elif name == "EXPOSE":
            texts = " ".join(map(self.expand, operands)).split()
            ports = (port for text in texts for port in _ports_in(text))
            config.exposed_ports = sorted({*config.exposed_ports, *ports})
        elif name == "WORKDIR":
            config.workdir = self._absolute(operands[0])
            return [config.workdir]
        elif name == "VOLUME":
            folders = list(map(self._absolute, operands))
            config.volumes = sorted({*config.volumes, *folders})
            return folders
        return []

    def _declare_arg(self, word: str) -> None:
        """Apply one `NAME[=DEFAULT]` of an ARG."""
        name, has_default, default = word.partition("=")
        if name in self.build_args:
            self.arguments[name] = self.build_args[name]
        elif has_default:
            self.arguments[name] = self.expand(default)
        elif name in self.global_args:
            self.arguments[name] = self.global_args[name]

    def _absolute(self, word: str) -> str:
        if not (path := self.expand(word)):
            raise ValueError("the path is empty")
        return "/" + posixpath.normpath(posixpath.join(self.workdir, path)).lstrip("/")


def _ports_in(text: str) -> list[str]:
    found = _PORTS.fullmatch(text.lower())
    if found is None or not int(found[1]) <= int(found[2] or found[1]) < 65536:
        raise ValueError(f"{text!r} is not a port such as 80, 53/udp or 8000-8010")
    return [f"{port}/{found[3] or 'tcp'}" for port in range(int(found[1]), int(found[2] or found[1]) + 1)]
