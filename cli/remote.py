"""From what a person typed to a sandbox or to the controller."""

import os
import sys
from collections.abc import Callable, Coroutine, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

import click

import traforetto
from traforetto import errors
from traforetto.cli.printing import one_line

if TYPE_CHECKING:
    from traforetto.client.transport.transport import M, Transport

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def names_a_server() -> bool:
    """A key without its hub counts too, so that the client gets to say what is missing."""
    return any(os.environ.get(f"TRAFORETTO_{name}", "").strip() for name in ("URL", "HUB_URL", "API_KEY"))


def find_sandbox(reference: str) -> "traforetto.Sandbox":
    """By its id, its name, or the last six or more characters of its id."""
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
    """One that fails does not stop the rest."""
    failed = False
    for name in dict.fromkeys(names):
        try:
            act(name)
        except errors.TraforettoError as error:
            click.echo(one_line(f"traforetto: {name}: {error}"), err=True)
            failed = True
    sys.exit(int(failed))


def socket_options(box: "traforetto.Sandbox", path: str) -> dict[str, Any]:
    """Arguments of `websockets`' `connect` for a route of the sandbox, with a token that is good once."""
    from traforetto.client.transport.runtime import finish

    return finish(box._core._transport.websocket_options(path))


def ask_as_operator(kind: "type[M]", method: str, path: str) -> "M":
    """Whoever holds the secret gets an admin token."""
    from traforetto.client.transport.blocking_runtime import BLOCKING
    from traforetto.client.transport.runtime import finish
    from traforetto.client.transport.transport import ApiCall, Transport

    return finish(Transport(traforetto.Client(), BLOCKING, admin=True).model(kind, ApiCall(method, path)))


def tell_as_operator(method: str, path: str) -> None:
    """Like `ask_as_operator`, for a route that answers with no body."""
    from traforetto.client.transport.blocking_runtime import BLOCKING
    from traforetto.client.transport.runtime import finish
    from traforetto.client.transport.transport import ApiCall, Transport

    finish(Transport(traforetto.Client(), BLOCKING, admin=True).fetch(ApiCall(method, path)))


def worker_path(worker: str) -> str:
    from urllib.parse import quote

    if not worker.strip(".") or "/" in worker:
        raise click.BadParameter("give a hostname or an id from `traforetto workers`", param_hint="WORKER")
    return f"/workers/{quote(worker)}"


def at_hub(ask: "Callable[[Transport], Coroutine[Any, Any, T]]", hub: "traforetto.Client | None" = None) -> T:
    """As an operator, unless `hub` has other credentials."""
    from traforetto.client.transport.blocking_runtime import BLOCKING
    from traforetto.client.transport.runtime import finish
    from traforetto.client.transport.transport import Transport

    return finish(ask(Transport(hub or traforetto.Client()._at_hub(), BLOCKING, admin=True)))


def sandbox_argument(name: str = "sandbox", **options: Any) -> Callable[[F], F]:
    return click.argument(name, shell_complete=_complete, **options)


def _complete(context: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
    with suppress(errors.TraforettoError):
        sandboxes = traforetto.Sandbox.list(client=traforetto.Client(retry_seconds=0))
        words = {word for box in sandboxes for word in (box.info.name, box.id) if word}
        return sorted(word for word in words if word.startswith(typed))
    return []
