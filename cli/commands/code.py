"""`traforetto code`."""

import json
import sys
from typing import Any

import click

from traforetto.cli.options import Duration
from traforetto.cli.remote import find_sandbox, sandbox_argument
from traforetto.common.text import decode_text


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
            click.echo(json.dumps(event)) if as_json else _show(event)
    except BaseException:
        running.interrupt()
        raise
    outcome = running.wait()
    if (failure := outcome.error) is not None:
        click.echo(failure.traceback.rstrip() or f"{failure.name}: {failure.value}", err=True)
        sys.exit(124 if outcome.timed_out else 1)


def _show(event: dict[str, Any]) -> None:
    if event["type"] in ("stdout", "stderr"):
        click.echo(event.get("text"), nl=False, err=event["type"] == "stderr")
    elif event["type"] == "result":
        click.echo(event.get("data", {}).get("text/plain"))
