"""A flag for every field of a settings model."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from traforetto.common.settings import Settings, is_table

F = TypeVar("F", bound=Callable[..., Any])


def setting_flags(model: type[Settings]) -> Callable[[F], F]:
    """The command gets `config`, and each setting as text or None. The model does the checking."""

    def decorate(command: F) -> F:
        for name, field in reversed(model.model_fields.items()):
            if not is_table(model, name):
                shown = (
                    not field.is_required()
                    and field.default_factory is None
                    and field.default not in (None, [], {})
                )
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
