"""`traforetto run`."""

import os
import signal
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

import traforetto
from traforetto.cli.attached import run_attached
from traforetto.cli.options import COMMAND_LAST, command_of, environment, exec_options, guest_options


@click.command(context_settings=COMMAND_LAST)
@guest_options
@exec_options
@click.argument("command", nargs=-1, required=True)
def run(
    command: tuple[str, ...],
    image: str | None,
    cpu: int | None,
    memory_mib: int | None,
    virtualization: Any,
    network: Any,
    env: tuple[str, ...],
    env_file: tuple[Path, ...],
    **options: Any,
) -> None:
    """Run a command in a new sandbox, delete that, and exit with the command's code.

    Without TRAFORETTO_URL it starts a cluster of its own for as long as the command runs.
    """
    words, variables = command_of(command), environment(env, env_file)
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    with ExitStack() as stack:
        if not os.environ.get("TRAFORETTO_URL", "").strip():
            stack.enter_context(traforetto.local(max_warm_guests=0, default_virtualization=virtualization))
        box = traforetto.Sandbox.create(
            image,
            cpu=cpu,
            memory_mib=memory_mib,
            virtualization=virtualization,
            network=network,
            auto_renew=True,
        )
        code = run_attached(stack.enter_context(box), words, env=variables, **options)
    sys.exit(code)
