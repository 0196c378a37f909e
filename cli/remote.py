"""Finding the server and the sandboxes that a command names, with shell completion of the latter."""

import os
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import click

import traforetto
from traforetto import errors
from traforetto.cli.options import F
from traforetto.cli.printing import print_error


def names_a_server() -> bool:
    """Whether the environment names a server. A key alone counts, so that the client says what is missing."""
    return any(os.environ.get(f"TRAFORETTO_{name}", "").strip() for name in ("URL", "HUB_URL", "API_KEY"))


def find_sandbox(reference: str) -> "traforetto.Sandbox":
    """Find a sandbox by its id, its name, or the last six or more characters of its id."""
    if reference.strip().startswith("sbx_"):
        return traforetto.Sandbox.connect(reference)
    sandboxes = traforetto.Sandbox.list()
    found = [box for box in sandboxes if box.info.name == reference] or [
        box for box in sandboxes if len(reference) >= 6 and box.id.endswith(reference.upper())
    ]
    if not found:
        raise errors.SandboxNotFoundError(
            f"you have no sandbox called {reference!r}; `traforetto ls` lists yours"
        )
    if len(found) > 1:
        raise errors.InvalidRequestError(
            f"{len(found)} sandboxes are called {reference!r}; use an id, such as {found[0].id}"
        )
    return found[0]


def each_of(names: Iterable[str], act: Callable[[str], object]) -> None:
    """Act on each name, and exit. One that fails does not stop the rest."""
    failed = False
    for name in dict.fromkeys(names):
        try:
            act(name)
        except errors.TraforettoError as error:
            print_error(f"{name}: {error}")
            failed = True
    sys.exit(int(failed))


def sandbox_argument(name: str = "sandbox", **options: Any) -> Callable[[F], F]:
    return click.argument(name, shell_complete=_complete, **options)


def _complete(context: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
    with suppress(errors.TraforettoError):
        sandboxes = traforetto.Sandbox.list(client=traforetto.Client(retry_seconds=0))
        words = {word for box in sandboxes for word in (box.info.name, box.id) if word}
        return sorted(word for word in words if word.startswith(typed))
    return []
