"""`traforetto exec`."""

import re
import sys
from pathlib import Path
from typing import Any

import click

from traforetto.cli.attached import run_attached
from traforetto.cli.options import command_of, environment, exec_options
from traforetto.cli.remote import find_sandbox, sandbox_argument
from traforetto.common.api import loading


class _OptionsEitherSide(click.Command):
    """Options may stand before or after SANDBOX. From the command's first word on, none is ours."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        options = [each for each in self.params if isinstance(each, click.Option)]
        with_value = {name for option in options if not option.is_flag for name in option.opts}
        at = words = 0
        while at < len(args) and args[at] != "--":
            if not args[at].startswith("-") and (words := words + 1) == 2:
                args = [*args[:at], "--", *args[at:]]
                break
            # In a cluster of short options, such as -te, the last may take the next word.
            last = re.sub(r"^-[tn]+(?=[a-z]$)", "-", args[at])
            at += 1 + (last in with_value)
        return super().parse_args(ctx, args)


@click.command(cls=_OptionsEitherSide)
@exec_options
@click.option("--shell", "shell_id", metavar="ID", help="Run it in a shell from `traforetto shells open`.")
@sandbox_argument()
@click.argument("command", nargs=-1, required=True)
def exec(
    sandbox: str, command: tuple[str, ...], env: tuple[str, ...], env_file: tuple[Path, ...], **options: Any
) -> None:
    """Run a command in a sandbox, and exit with its code. Input, output and signals pass through."""
    loading.models_at_first_use = True
    words, variables = command_of(command), environment(env, env_file)
    sys.exit(run_attached(find_sandbox(sandbox), words, env=variables, **options))
