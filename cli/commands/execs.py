"""The commands that run things in a sandbox: programs, terminals, lasting shells and Python cells."""

import json
import re
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

import traforetto
from traforetto.cli.attached import run_attached
from traforetto.cli.interrupts import exit_on_signals
from traforetto.cli.options import (
    COMMAND_LAST,
    Duration,
    command_of,
    env_options,
    environment,
    exec_options,
    guest_options,
    json_option,
    user_option,
    workdir_option,
)
from traforetto.cli.printing import print_result, time_since
from traforetto.cli.remote import each_of, find_sandbox, names_a_server, sandbox_argument
from traforetto.common.api import loading
from traforetto.common.text import decode_text

_GUEST_OPTIONS = ("image", "image_user", "volumes", "cpu", "memory_mib", "virtualization", "network")
_BEST_SHELL = "command -v bash >/dev/null && exec bash -i; exec sh -i"


@click.command(context_settings=COMMAND_LAST)
@guest_options
@exec_options
@click.argument("command", nargs=-1, required=True)
def run(command: tuple[str, ...], env: tuple[str, ...], env_file: tuple[Path, ...], **options: Any) -> None:
    """Run a command in a new sandbox, delete that, and exit with the command's code.

    Without TRAFORETTO_URL or TRAFORETTO_HUB_URL it starts a cluster of its own for as long as the command runs.
    A saved image or a volume would not be in that one, so with those it uses the one of `traforetto dev`.
    """
    words, variables = command_of(command), environment(env, env_file)
    guest = {name: options.pop(name) for name in _GUEST_OPTIONS}
    exit_on_signals()
    with ExitStack() as stack:
        if not (names_a_server() or guest["volumes"] or (guest["image"] or "").startswith("saved:")):
            cluster = traforetto.local(max_warm_guests=0, default_virtualization=guest["virtualization"])
            stack.enter_context(cluster)
        box = traforetto.Sandbox.create(**guest, auto_renew=True)
        code = run_attached(stack.enter_context(box), words, env=variables, **options)
    sys.exit(code)


class _OptionsEitherSide(click.Command):
    """Takes options before or after SANDBOX, and leaves all from the command's first word on to the command."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        options = [each for each in self.params if isinstance(each, click.Option)]
        with_value = {name for option in options if not option.is_flag for name in option.opts}
        at = words = 0
        while at < len(args) and args[at] != "--":
            words += not args[at].startswith("-")
            if words == 2:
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


@click.command()
@sandbox_argument()
@env_options
@workdir_option
@user_option
def shell(sandbox: str, env: tuple[str, ...], env_file: tuple[Path, ...], **options: Any) -> None:
    """Open a terminal in a sandbox."""
    variables, box = environment(env, env_file), find_sandbox(sandbox)
    sys.exit(run_attached(box, _BEST_SHELL, env=variables, tty=True, no_stdin=False, **options))


@click.group()
def shells() -> None:
    """Open, list and close shells that keep their state between runs of `exec --shell`."""


@shells.command("open")
@env_options
@workdir_option
@user_option
@sandbox_argument()
def open_one(
    sandbox: str, env: tuple[str, ...], env_file: tuple[Path, ...], workdir: str | None, user: str | None
) -> None:
    """Open a shell, and print its id."""
    click.echo(find_sandbox(sandbox).open_shell(env=environment(env, env_file), workdir=workdir, user=user))


@shells.command()
@json_option
@sandbox_argument()
def ls(sandbox: str, as_json: bool) -> None:
    """List a sandbox's shells."""
    found = find_sandbox(sandbox).shells()
    rows = [(one.shell_id, one.user or "", time_since(one.created_at)) for one in found]
    print_result(as_json, found, [("ID", "USER", "CREATED"), *rows])


@shells.command()
@sandbox_argument()
@click.argument("ids", nargs=-1, required=True, metavar="ID...")
def close(sandbox: str, ids: tuple[str, ...]) -> None:
    """End shells, with their background jobs."""
    each_of(ids, find_sandbox(sandbox).close_shell)


@click.command()
@click.option("--context", metavar="NAME", help="Each has its own state.  [default: default]")
@click.option("--timeout", "timeout_seconds", type=Duration(), help="Interrupt it then, and exit with 124.")
@click.option(
    "--json", "as_json", is_flag=True, help="Print each event as a line of JSON, with rich results."
)
@sandbox_argument()
@click.argument("text", metavar="[CODE]", default="-")
def code(sandbox: str, text: str, context: str | None, timeout_seconds: float | None, as_json: bool) -> None:
    """Run Python as a notebook's cell, from CODE or standard input. Names last from one run to the next."""
    try:
        text = decode_text(sys.stdin.buffer.read()) if text == "-" else text
    except ValueError as error:
        raise click.UsageError(f"standard input is not text: {error}") from None
    running = find_sandbox(sandbox).start_code(text, context=context, timeout_seconds=timeout_seconds)
    try:
        for event in running.events():
            _print_event(event, as_json)
    except BaseException:
        running.interrupt()
        raise
    outcome = running.wait()
    if (failure := outcome.error) is not None:
        click.echo(failure.traceback.rstrip() or f"{failure.name}: {failure.value}", err=True)
        sys.exit(124 if outcome.timed_out else 1)


def _print_event(event: dict[str, Any], as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(event))
    elif event["type"] in ("stdout", "stderr"):
        click.echo(event.get("text"), nl=False, err=event["type"] == "stderr")
    elif event["type"] == "result":
        click.echo(event.get("data", {}).get("text/plain"))
