"""`traforetto shell`."""

import sys
from pathlib import Path
from typing import Any

import click

from traforetto.cli.attached import run_attached
from traforetto.cli.options import env_options, environment, user_option, workdir_option
from traforetto.cli.remote import find_sandbox, sandbox_argument

_BEST_SHELL = "command -v bash >/dev/null && exec bash -i; exec sh -i"


@click.command()
@sandbox_argument()
@env_options
@workdir_option
@user_option
def shell(sandbox: str, env: tuple[str, ...], env_file: tuple[Path, ...], **options: Any) -> None:
    """Open a terminal in a sandbox."""
    variables = environment(env, env_file)
    sys.exit(
        run_attached(find_sandbox(sandbox), _BEST_SHELL, env=variables, tty=True, no_stdin=False, **options)
    )
