"""`traforetto ssh`."""

import os
import shlex
import shutil
import sys

import click

from traforetto.cli.options import COMMAND_LAST
from traforetto.cli.remote import find_sandbox, sandbox_argument
from traforetto.common.api.errors import StartupError

_HOST_SUFFIX = ".traforetto"


@click.command(context_settings=COMMAND_LAST)
@click.option(
    "--print-config", is_flag=True, help="Print the ssh_config block for hosts called SANDBOX.traforetto."
)
@click.option("--proxy", is_flag=True, help="Carry SSH on standard input and output, as a ProxyCommand.")
@sandbox_argument(required=False)
@click.argument("arguments", nargs=-1, metavar="[SSH_OPTION]... [COMMAND]...")
def ssh(print_config: bool, proxy: bool, sandbox: str | None, arguments: tuple[str, ...]) -> None:
    """Log in to a sandbox with the stock ssh. All that follows SANDBOX goes to ssh."""
    if print_config:
        click.echo(f"Host *{_HOST_SUFFIX}")
        for name, value in _ssh_options().items():
            click.echo(f"    {name} {value}")
    elif sandbox is None:
        raise click.UsageError("Missing argument 'SANDBOX'")
    elif proxy:
        import asyncio

        from traforetto.cli.tunnels import carry_standard_streams

        asyncio.run(carry_standard_streams(find_sandbox(_reference_in(sandbox)), "/ssh"))
    else:
        program = shutil.which("ssh")
        if program is None:
            raise StartupError(
                "there is no ssh on the PATH; install OpenSSH's client, or use `traforetto shell`"
            )
        options = [f"-o{name}={value}" for name, value in _ssh_options().items()]
        host = find_sandbox(_reference_in(sandbox)).id + _HOST_SUFFIX
        os.execv(program, ["ssh", *options, host, *arguments])


def _ssh_options() -> dict[str, str]:
    proxy = shlex.join([sys.executable, "-P", "-m", "traforetto.cli", "ssh", "--proxy", "--"])
    return {
        "ProxyCommand": proxy.replace("%", "%%") + " '%n'",
        # The worker is known by its URL and TLS. Its SSH key is new at every start.
        "StrictHostKeyChecking": "no",
        "UserKnownHostsFile": os.devnull,
        "LogLevel": "ERROR",
        "ForwardAgent": "no",
        "ForwardX11": "no",
    }


def _reference_in(host: str) -> str:
    """Editors put a host's name in lower case, but an id ends in capitals."""
    reference = host.removesuffix(_HOST_SUFFIX)
    start, _, end = reference.rpartition("_")
    return f"{start}_{end.upper()}" if reference.startswith("sbx_") else reference
