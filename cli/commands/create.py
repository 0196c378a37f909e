"""`traforetto create`."""

from pathlib import Path
from typing import Any

import click

import traforetto
from traforetto.cli import options as shared
from traforetto.cli.printing import print_json


@click.command(context_settings=shared.COMMAND_LAST)
@shared.guest_options
@shared.lease_options
@shared.env_options
@click.option(
    "--idle-timeout", "idle_timeout_seconds", type=shared.Duration(), help="Hibernate after this long unused."
)
@click.option("--repo", metavar="URL", help="A Git repository to clone inside the guest.")
@click.option("--branch", metavar="NAME", help="The branch or tag of --repo.")
@click.option("-w", "--workdir", metavar="PATH", help="Where --repo is cloned and COMMAND runs.")
@click.option(
    "--image-command", is_flag=True, default=None, help="Run its ENTRYPOINT and CMD. COMMAND replaces CMD."
)
@shared.json_option
@click.argument("command", nargs=-1)
def create(
    command: tuple[str, ...], env: tuple[str, ...], env_file: tuple[Path, ...], as_json: bool, **options: Any
) -> None:
    """Create a sandbox and print its id. COMMAND becomes its main process, which `logs` follows."""
    main_process = shared.command_of(command) if command else None
    box = traforetto.Sandbox.create(command=main_process, env=shared.environment(env, env_file), **options)
    if as_json:
        print_json(box.info)
    else:
        click.echo(box.id)
