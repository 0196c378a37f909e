"""`traforetto mcp`, which runs the MCP server of `integrations`."""

from contextlib import nullcontext
from importlib.util import find_spec
from typing import Any

import click

import traforetto
from traforetto.cli.options import guest_options
from traforetto.cli.remote import names_a_server
from traforetto.common.api.errors import StartupError


@click.command()
@guest_options
def mcp(image: str | None, **options: Any) -> None:
    """Serve sandboxes to an MCP client on standard input and output.

    Without TRAFORETTO_URL or TRAFORETTO_HUB_URL it starts a cluster of its own.
    Its sandboxes go when the client leaves.
    """
    if find_spec("mcp") is None:
        raise StartupError("this needs the mcp package; install the extra `mcp`")
    from traforetto.integrations.mcp import build_server

    remote = names_a_server()
    with nullcontext() if remote else traforetto.local(default_virtualization=options["virtualization"]):
        build_server(image, **options).run()
