"""The entry point. A command's module is imported only when it runs, so each starts quickly."""

import pkgutil
import sys
from importlib import import_module

import click

from traforetto.cli import commands
from traforetto.common.errors import StartupError


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [module.name for module in pkgutil.iter_modules(commands.__path__)]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = getattr(import_module(f"traforetto.cli.commands.{cmd_name}"), cmd_name)
        return command


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(package_name="traforetto")
def traforetto() -> None:
    """Self-hosted sandboxes for agents, evaluations and CI."""


def main() -> None:
    try:
        traforetto(prog_name="traforetto")
    except StartupError as error:
        click.echo(f"traforetto: {error}", err=True)
        sys.exit(2)
