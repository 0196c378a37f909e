"""`traforetto run`."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

import traforetto
from traforetto.cli.attached import run_attached
from traforetto.cli.interrupts import exit_on_signals
from traforetto.cli.options import COMMAND_LAST, command_of, environment, exec_options, guest_options
from traforetto.cli.remote import names_a_server


@click.command(context_settings=COMMAND_LAST)
@guest_options
@exec_options
@click.argument("command", nargs=-1, required=True)
def run(
    command: tuple[str, ...],
    image: str | None,
    image_user: bool | None,
    volumes: dict[str, str] | None,
    cpu: int | None,
    memory_mib: int | None,
    virtualization: Any,
    network: Any,
    env: tuple[str, ...],
    env_file: tuple[Path, ...],
    **options: Any,
) -> None:
    """Run a command in a new sandbox, delete that, and exit with the command's code.

    Without TRAFORETTO_URL or TRAFORETTO_HUB_URL it starts a cluster of its own for as long as the command runs.
    A saved image or a volume would not be in that one, so with those it uses the one of `traforetto dev`.
    """
    words, variables = command_of(command), environment(env, env_file)
    exit_on_signals()
    with ExitStack() as stack:
        if not (names_a_server() or volumes or (image or "").startswith("saved:")):
            stack.enter_context(traforetto.local(max_warm_guests=0, default_virtualization=virtualization))
        box = traforetto.Sandbox.create(
            image,
            image_user=image_user,
            volumes=volumes,
            cpu=cpu,
            memory_mib=memory_mib,
            virtualization=virtualization,
            network=network,
            auto_renew=True,
        )
        code = run_attached(stack.enter_context(box), words, env=variables, **options)
    sys.exit(code)
