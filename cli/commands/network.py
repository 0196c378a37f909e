"""`traforetto network`."""

import click

from traforetto.cli.options import json_option, network_policy
from traforetto.cli.printing import print_json, print_table
from traforetto.cli.remote import find_sandbox, sandbox_argument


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
