"""Gives a service's command a flag for every field of its settings model."""

from collections.abc import Callable
from pathlib import Path

import click
from pydantic_core import PydanticUndefined

from traforetto.cli.options import F
from traforetto.common.settings import Settings, is_table


def setting_flags(model: type[Settings]) -> Callable[[F], F]:
    """Add the flags. The command gets `config`, and each setting as text or None for the model to check."""

    def decorate(command: F) -> F:
        for name, field in reversed(model.model_fields.items()):
            if not is_table(model, name):
                shown = field.default not in (PydanticUndefined, None, [], {})
                default = ",".join(field.default) if isinstance(field.default, list) else field.default
                text = f"{field.description}  [default: {default}]" if shown else field.description
                command = click.option("--" + name.replace("_", "-"), metavar="VALUE", help=text)(command)
        return click.option(
            "--config",
            type=click.Path(path_type=Path),
            envvar="TRAFORETTO_CONFIG",
            metavar="FILE",
            help="A TOML file of settings. Flags and TRAFORETTO_* variables win over it.",
        )(command)

    return decorate
