"""The commands for a sandbox's network policy, and for reaching its ports."""

import os
import re
import shlex
import shutil
import sys
from base64 import b64encode
from collections.abc import Sequence
from importlib.util import find_spec

import click

from traforetto import cli
from traforetto.cli.options import COMMAND_LAST, Duration, json_option, network_policy
from traforetto.cli.printing import print_json, print_result, print_table, time_since, time_until
from traforetto.cli.remote import find_sandbox, sandbox_argument
from traforetto.common.api.errors import StartupError

_HOST_SUFFIX = ".traforetto"
_WIREGUARD_CONFIG = """# The sandbox is {peer.sandbox_address}.
# To end this: traforetto wireguard {sandbox} --revoke {peer.peer_id}
[Interface]
PrivateKey = {private_key}
Address = {peer.address}/32

[Peer]
PublicKey = {peer.worker_public_key}
Endpoint = {peer.endpoint}
AllowedIPs = {peer.sandbox_address}/32
PersistentKeepalive = 25"""


@click.command()
@sandbox_argument()
@click.argument("policy", required=False, callback=network_policy)
@json_option
def network(sandbox: str, policy: "list[str] | None", as_json: bool) -> None:
    """Show a sandbox's network policy and what it refused, or set POLICY: none, public, or HOST,HOST,..."""
    box = find_sandbox(sandbox)
    if policy is not None:
        box.set_network(policy)
    report = box.network()
    if as_json:
        return print_json(report)
    click.echo(
        report.network if isinstance(report.network, str) else ",".join(report.network.allow) or "none"
    )
    if report.refusals and policy is None:
        rows = [
            (one.host, one.port or "dns", one.reason, one.count, f"{one.last_at:%Y-%m-%dT%H:%M:%SZ}")
            for one in report.refusals
        ]
        click.echo()
        print_table([("REFUSED", "PORT", "REASON", "TIMES", "LAST"), *rows])
    return None


@click.command()
@sandbox_argument()
@click.argument("port", type=int, required=False)
@click.option("--ttl", type=Duration(whole=True), help="Default: as long as the sandbox.")
@click.option("--revoke", metavar="ID", help="End this preview.")
@json_option
def preview(sandbox: str, port: int | None, ttl: int | None, revoke: str | None, as_json: bool) -> None:
    """Print a new address for the web app on PORT, which opens it to whoever has it. With no PORT, list them."""
    if (port is not None and revoke is not None) or (port is None and ttl is not None):
        raise click.UsageError("give a PORT, perhaps with --ttl, or --revoke alone")
    box = find_sandbox(sandbox)
    if revoke is not None:
        box.revoke_preview(revoke)
    elif port is not None:
        made = box.preview(port, ttl_seconds=ttl)
        print_result(as_json, made, made.url)
    else:
        found = box.previews()
        rows = [(one.preview_id, one.port, time_until(one.expires_at), one.url) for one in found]
        print_result(as_json, found, [("ID", "PORT", "EXPIRES", "URL"), *rows])


def _port_pairs(
    context: click.Context, parameter: click.Parameter, typed: Sequence[str]
) -> list[tuple[int, int]]:
    pairs = []
    for text in typed:
        found = re.fullmatch(r"(?:([0-9]{1,5}):)?([0-9]{1,5})", text.strip())
        local, remote = (int(found[1] or found[2]), int(found[2])) if found else (0, 0)
        if local > 65535 or not 0 < remote <= 65535:
            raise click.BadParameter(f"{text!r} is not a port such as 5432, or a pair such as 15432:5432")
        pairs.append((local, remote))
    return pairs


@click.command()
@sandbox_argument()
@click.argument("ports", nargs=-1, required=True, callback=_port_pairs, metavar="[LOCAL:]REMOTE...")
def forward(sandbox: str, ports: list[tuple[int, int]]) -> None:
    """Make a sandbox's TCP ports reachable on 127.0.0.1, until Ctrl-C. A LOCAL of 0 picks a free port."""
    from traforetto.cli.running import run_until_signalled
    from traforetto.cli.tunnels import forward_ports

    run_until_signalled(forward_ports(find_sandbox(sandbox), ports))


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
    # Both forms keep modules in the current directory from being imported. Python 3.10 has no -P.
    program = ["-P", "-m", "traforetto.cli"] if sys.version_info >= (3, 11) else cli.__path__
    proxy = shlex.join([sys.executable, *program, "ssh", "--proxy", "--"])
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
    """The sandbox that a host name means. Editors put the name in lower case, but an id ends in capitals."""
    reference = host.removesuffix(_HOST_SUFFIX)
    start, _, end = reference.rpartition("_")
    return f"{start}_{end.upper()}" if reference.startswith("sbx_") else reference


@click.command()
@sandbox_argument()
@click.option("--list", "listing", is_flag=True, help="List its peers.")
@click.option("--revoke", metavar="ID", help="End this peer.")
def wireguard(sandbox: str, listing: bool, revoke: str | None) -> None:
    """Print a WireGuard configuration, with which this machine reaches the sandbox's TCP ports and SSH."""
    if listing and revoke is not None:
        raise click.UsageError("give --list or --revoke, not both")
    box = find_sandbox(sandbox)
    if revoke is not None:
        box.revoke_peer(revoke)
    elif listing:
        rows = [
            (one.peer_id, one.sandbox_address, time_since(one.created_at), one.public_key)
            for one in box.peers()
        ]
        print_table([("ID", "SANDBOX AT", "AGE", "PUBLIC KEY"), *rows])
    else:
        if find_spec("cryptography") is None:
            raise StartupError("this needs the cryptography package; install the extra `wireguard`")
        from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

        key = X25519PrivateKey.generate()
        peer = box.add_peer(b64encode(key.public_key().public_bytes_raw()).decode())
        private_key = b64encode(key.private_bytes_raw()).decode()
        click.echo(_WIREGUARD_CONFIG.format(peer=peer, sandbox=box.id, private_key=private_key))
