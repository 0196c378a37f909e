"""A Compose file with one service, as one sandbox."""

import math
import os
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from dotenv import dotenv_values

from traforetto._build import words
from traforetto.common.text import decode_text

_FOLLOWED = {
    *("image", "build", "command", "entrypoint", "working_dir", "environment", "env_file", "user"),
    *("network_mode", "cpus", "mem_limit", "deploy"),
}
_WITHOUT_EFFECT = {
    *("container_name", "expose", "init", "labels", "mem_reservation", "platform", "pull_policy", "restart"),
    *("stdin_open", "stop_grace_period", "tty"),
}
_BUILD = {"context", "dockerfile", "args", "target", "no_cache", "pull"}


@dataclass
class Service:
    create: dict[str, Any]
    build: dict[str, Any] = field(default_factory=dict)  # arguments of `Images.build`, if it is to be built
    user: str | None = None
    workdir: str | None = None


def of_dockerfile(path: str) -> Service:
    """With no network, as Inspect's own Compose file for one has it."""
    return Service(
        {"network": "none", "image_user": True}, {"context": Path(path).parent, "dockerfile": Path(path)}
    )


def of_file(path: str, variables: Mapping[str, str]) -> Service:
    folder = Path(path).parent
    known = {**_env_file(folder / ".env"), **os.environ, **variables}
    return of_document(
        _interpolated(yaml.safe_load(decode_text(Path(path).read_bytes())), known), folder, known
    )


def of_document(document: Any, folder: Path, variables: Mapping[str, str]) -> Service:
    services = document.get("services") if isinstance(document, dict) else None
    if not isinstance(services, dict) or len(services) != 1:
        raise ValueError("the traforetto sandbox takes a Compose file with exactly one service")
    given = next(iter(services.values())) or {}
    _refuse_others(given, _FOLLOWED | _WITHOUT_EFFECT, "")
    _refuse_others(deploy := given.get("deploy") or {}, {"resources"}, "deploy.")
    _refuse_others(resources := deploy.get("resources") or {}, {"limits"}, "deploy.resources.")
    if given.get("network_mode", "none") not in ("none", "bridge"):
        raise ValueError("Compose's network_mode can be none or bridge here")
    limits, files = resources.get("limits") or {}, given.get("env_file") or []
    env: dict[str, str] = {}
    for name in [files] if isinstance(files, str) else files:
        env |= _env_file((folder / name).resolve(strict=True))
    cpus, memory = given.get("cpus") or limits.get("cpus"), given.get("mem_limit") or limits.get("memory")
    create = {
        "image": given.get("image"),
        "env": env | _pairs(given.get("environment"), variables),
        "network": "none" if given.get("network_mode") == "none" else None,
        "cpu": cpus and math.ceil(float(cpus)),
        "memory_mib": memory and _mib(str(memory)),
        "command": [*_words(given.get("entrypoint")), *_words(given.get("command"))] or None,
        "image_command": given.get("entrypoint") is None,
        "image_user": "user" not in given,
        "workdir": given.get("working_dir"),
    }
    user = str(given["user"]) if "user" in given else None
    return Service(create, _build(given.get("build"), folder, variables), user, given.get("working_dir"))


def _build(given: Any, folder: Path, variables: Mapping[str, str]) -> dict[str, Any]:
    if given is None:
        return {}
    given = {"context": given} if isinstance(given, str) else given
    _refuse_others(given, _BUILD, "build.")
    context = folder / given.get("context", ".")
    return {
        "context": context,
        "dockerfile": context / given.get("dockerfile", "Dockerfile"),
        "build_args": _pairs(given.get("args"), variables),
        "target": given.get("target"),
        "cache": not given.get("no_cache"),
    }


def _refuse_others(given: Mapping[str, Any], known: set[str], prefix: str) -> None:
    if others := sorted(key for key in given.keys() - known if not key.startswith("x-")):
        raise ValueError(f"the traforetto sandbox cannot follow Compose's {prefix}{others[0]}")


def _interpolated(value: Any, variables: Mapping[str, str]) -> Any:
    if isinstance(value, dict):
        return {key: _interpolated(inner, variables) for key, inner in value.items()}
    if isinstance(value, list):
        return [_interpolated(inner, variables) for inner in value]
    if not isinstance(value, str):
        return value
    return words.expand(value.replace("$$", "\0$"), variables, "\0", heredoc=True)


def _pairs(given: Any, variables: Mapping[str, str]) -> dict[str, Any]:
    """A name without a value takes the caller's."""
    if isinstance(given, list):
        given = {
            name: value if equals else None
            for name, equals, value in (str(one).partition("=") for one in given)
        }
    values = {name: variables.get(name) if value is None else value for name, value in (given or {}).items()}
    return {
        name: str(value).lower() if isinstance(value, bool) else str(value)
        for name, value in values.items()
        if value is not None
    }


def _env_file(path: Path) -> dict[str, str]:
    return {
        name: value for name, value in dotenv_values(path, encoding="utf-8-sig").items() if value is not None
    }


def _words(command: Any) -> list[str]:
    return shlex.split(command) if isinstance(command, str) else [str(word) for word in command or ()]


def _mib(text: str) -> int:
    if (found := re.fullmatch(r"([0-9.]+) ?([kmg]?)i?b?", text.lower())) is None:
        raise ValueError(f"{text!r} is not an amount of memory such as 512m or 2gb")
    return math.ceil(
        float(found[1]) * {"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30}[found[2]] / (1 << 20)
    )
