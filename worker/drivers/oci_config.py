"""Converts an image's config to and from the JSON of the OCI specification."""

import posixpath
from contextlib import suppress
from typing import Any

from pydantic import ValidationError

from traforetto.common.api.storage import ImageConfig

_NAMES = {
    "env": "Env",
    "workdir": "WorkingDir",
    "user": "User",
    "entrypoint": "Entrypoint",
    "cmd": "Cmd",
    "shell": "Shell",
    "labels": "Labels",
    "exposed_ports": "ExposedPorts",
    "volumes": "Volumes",
    "stop_signal": "StopSignal",
    "on_build": "OnBuild",
}
_SETS = ("exposed_ports", "volumes")


def from_oci(config: dict[str, Any]) -> ImageConfig:
    """Read an OCI config. A malformed field is left out, as the image's files serve all the same."""
    fields = {}
    for name, oci_name in _NAMES.items():
        with suppress(ValidationError, TypeError, AttributeError):
            value: Any = config.get(oci_name)
            if value:
                if name == "env":
                    value = dict(
                        pair.split("=", 1) for pair in value if pair.find("=") > 0 and "\0" not in pair
                    )
                value = posixpath.join("/", value) if name == "workdir" else value
                value = sorted(value) if name in _SETS else value
                ImageConfig(**{name: value})
                fields[name] = value
    return ImageConfig(**fields)


def to_oci(config: ImageConfig) -> dict[str, Any]:
    fields = config.model_dump() | {"env": [f"{name}={value}" for name, value in config.env.items()]}
    fields |= {name: {member: {} for member in fields[name]} for name in _SETS}
    return {_NAMES[name]: value for name, value in fields.items() if value}
