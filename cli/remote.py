"""From what a person typed to a sandbox or to the controller."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

import click

import traforetto
from traforetto import errors

if TYPE_CHECKING:
    from traforetto._wire import M

F = TypeVar("F", bound=Callable[..., Any])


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


def socket_options(box: "traforetto.Sandbox", path: str) -> dict[str, Any]:
    """Arguments of `websockets`' `connect` for a route of the sandbox, with a token that is good once."""
    from traforetto import _network
    from traforetto._runtime import finish

    wire = box._core._wire
    options = _network.socket_options(wire.base + path, wire.client._ca_file)
    return options | {"additional_headers": finish(wire.auth_headers())}


def ask_as_operator(kind: "type[M]", method: str, path: str) -> "M":
    """Whoever holds the secret gets an admin token."""
    from traforetto._blocking_runtime import BLOCKING
    from traforetto._runtime import finish
    from traforetto._wire import Call, Wire

    return finish(Wire(traforetto.Client(), BLOCKING, admin=True).model(kind, Call(method, path)))


def sandbox_argument(name: str = "sandbox", **options: Any) -> Callable[[F], F]:
    return click.argument(name, shell_complete=_complete, **options)


def _complete(context: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
    with suppress(errors.TraforettoError):
        sandboxes = traforetto.Sandbox.list(client=traforetto.Client(retry_seconds=0))
        words = {word for box in sandboxes for word in (box.info.name, box.id) if word}
        return sorted(word for word in words if word.startswith(typed))
    return []
