"""`traforetto create`."""

from pathlib import Path
from typing import Any

import click

import traforetto
from traforetto.cli import options as shared
from traforetto.cli.printing import print_json


@click.command(context_settings=shared.COMMAND_LAST)
@shared.guest_options
@click.option(
    "--nix",
    "nix_file",
    type=click.Path(path_type=Path, allow_dash=True),
    metavar="FILE",
    help="The JSON file of a VM that Nix built. Other flags win over it.",
)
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
    command: tuple[str, ...],
    env: tuple[str, ...],
    env_file: tuple[Path, ...],
    nix_file: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Create a sandbox and print its id. COMMAND becomes its main process, which `logs` follows."""
    if nix_file is not None:
        if options["image"] is not None:
            raise click.UsageError("--nix names the image; leave out --image")
        options |= {name: value for name, value in _fields_in(nix_file).items() if options[name] is None}
    main_process = shared.command_of(command) if command else None
    box = traforetto.Sandbox.create(command=main_process, env=shared.environment(env, env_file), **options)
    if as_json:
        print_json(box.info)
    else:
        click.echo(box.id)


def _fields_in(path: Path) -> dict[str, Any]:
    from traforetto.common.api import nix

    try:
        with click.open_file(path, "rb") as file:
            return nix.parse_file(file.read(nix.MAX_FILE_BYTES + 1)).create_fields()
    except OSError as error:
        raise click.BadParameter(f"cannot read {path}: {error.strerror}", param_hint="--nix") from None
    except ValueError as error:
        raise click.BadParameter(f"{path}: {error}", param_hint="--nix") from None
