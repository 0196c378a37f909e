"""Translates a Compose file with one service into the arguments of a create, for the Inspect integration."""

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

from traforetto.client.builder import words

_FOLLOWED = {
    *("image", "build", "command", "entrypoint", "working_dir", "environment", "env_file", "user"),
    *("network_mode", "networks", "cpus", "mem_limit", "deploy"),
}
_WITHOUT_EFFECT = {
    *("container_name", "expose", "init", "labels", "mem_reservation", "platform", "pull_policy", "restart"),
    *("stdin_open", "stop_grace_period", "tty"),
}
_BUILD = {"context", "dockerfile", "args", "target", "no_cache", "pull"}
# Volumes, secrets and configs do nothing until a service names them, which is refused.
_TOP_LEVEL = {"services", "networks", "name", "version", "volumes", "secrets", "configs"}
_NETWORK = {"internal", "driver", "external", "attachable", "enable_ipv6", "ipam", "labels", "name"}
_ATTACHMENT = {"aliases", "priority"}


@dataclass
class ComposeService:
    create: dict[str, Any]
    build: dict[str, Any] = field(default_factory=dict)  # arguments of `Images.build`, if it is to be built
    user: str | None = None
    workdir: str | None = None


def of_file(path: str, variables: Mapping[str, str]) -> ComposeService:
    folder = Path(path).parent
    known = {**_env_file(folder / ".env"), **os.environ, **variables}
    return of_document(_interpolated(yaml.safe_load(Path(path).read_bytes()), known), folder, known)


def of_document(document: Any, folder: Path, variables: Mapping[str, str]) -> ComposeService:
    services = document.get("services") if isinstance(document, dict) else None
    if not isinstance(services, dict) or len(services) != 1:
        raise ValueError("the traforetto sandbox takes a Compose file with exactly one service")
    _refuse_others(document, _TOP_LEVEL, "")
    given = next(iter(services.values())) or {}
    _refuse_others(given, _FOLLOWED | _WITHOUT_EFFECT, "")
    _refuse_others(deploy := given.get("deploy") or {}, {"resources"}, "deploy.")
    _refuse_others(resources := deploy.get("resources") or {}, {"limits"}, "deploy.resources.")
    limits, files = resources.get("limits") or {}, given.get("env_file") or []
    _refuse_others(limits, {"cpus", "memory"}, "deploy.resources.limits.")
    env: dict[str, str] = {}
    for name in [files] if isinstance(files, str) else files:
        env |= _env_file((folder / name).resolve(strict=True))
    cpus, memory = given.get("cpus") or limits.get("cpus"), given.get("mem_limit") or limits.get("memory")
    create = {
        "image": given.get("image"),
        "env": env | _pairs(given.get("environment"), variables),
        "network": None if _has_way_out(given, document.get("networks") or {}) else "none",
        "cpu": cpus and math.ceil(float(cpus)),
        "memory_mib": memory and _mib(str(memory)),
        "command": [*_words(given.get("entrypoint")), *_words(given.get("command"))] or None,
        "image_command": given.get("entrypoint") is None,
        "image_user": "user" not in given,
        "workdir": given.get("working_dir"),
    }
    user = str(given["user"]) if "user" in given else None
    return ComposeService(
        create, _build(given.get("build"), folder, variables), user, given.get("working_dir")
    )


def _has_way_out(service: Mapping[str, Any], networks: Mapping[str, Any]) -> bool:
    """Whether Docker would let the service reach anything outside its own networks."""
    joined = service.get("networks")
    if "network_mode" in service:
        if service["network_mode"] not in ("none", "bridge"):
            raise ValueError("Compose's network_mode can be none or bridge here")
        if joined:
            raise ValueError("a Compose service can have network_mode or networks, but not both")
        return bool(service["network_mode"] == "bridge")
    if not isinstance(networks, dict) or not isinstance(joined, dict | list | None):
        raise ValueError("Compose's networks must be a mapping, or in a service a list of names")
    if isinstance(joined, dict):
        for name, attachment in joined.items():
            _refuse_others(attachment or {}, _ATTACHMENT, f"networks.{name}.")
    internal = [_is_internal(name, networks) for name in joined or ["default"]]
    return not all(internal)


def _is_internal(name: str, networks: Mapping[str, Any]) -> bool:
    if name != "default" and name not in networks:
        raise ValueError(f"the Compose file's service joins the network {name}, which it does not define")
    network, prefix = networks.get(name) or {}, f"networks.{name}."
    _refuse_others(network, _NETWORK, prefix)
    # Either may restrict the service in a way that the file does not show.
    if _boolean(network.get("external"), f"{prefix}external"):
        raise ValueError(f"the traforetto sandbox cannot follow Compose's {prefix}external")
    if network.get("driver") not in (None, "bridge"):
        raise ValueError(f"Compose's {prefix}driver can only be bridge here")
    return _boolean(network.get("internal"), f"{prefix}internal")


def _boolean(value: Any, key: str) -> bool:
    """Parse a boolean. Compose also takes one as text, since that is what a variable gives."""
    text = "false" if value is None else str(value).lower()
    if text not in ("true", "yes", "y", "on", "false", "no", "n", "off"):
        raise ValueError(f"Compose's {key} must be true or false, and is {value!r}")
    return text in ("true", "yes", "y", "on")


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
        "cache": not _boolean(given.get("no_cache"), "build.no_cache"),
    }


def _refuse_others(given: Mapping[str, Any], known: set[str], prefix: str) -> None:
    if not isinstance(given, Mapping):
        raise ValueError(f"Compose's {prefix.removesuffix('.') or 'service'} must be a mapping")
    if others := sorted(str(key) for key in given.keys() - known if not str(key).startswith("x-")):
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
    """Parse variables from a list or a mapping. A name without a value takes the caller's."""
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
    mib_per_unit = {"": 2**-20, "k": 2**-10, "m": 1, "g": 2**10}
    return math.ceil(float(found[1]) * mib_per_unit[found[2]])
