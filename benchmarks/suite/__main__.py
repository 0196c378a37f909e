"""scripts/bench"""

import json
import os
import platform
from pathlib import Path

import click

from benchmarks.suite import (
    command_line,
    deletes,
    execs,
    footprint,
    functions,
    gateway,
    isolating_peer,
    large_fleet,
    pods,
    redirects,
    release,
    saved,
    sharing,
    startup,
    transfers,
)
from benchmarks.suite.requirements import check_requirements
from benchmarks.suite.results import HEADING

PARTS = {
    "startup": startup.containers,
    "execs": execs.execs,
    "podman": isolating_peer.starts,
    "cli": command_line.commands,
    "sharing": sharing.sharing,
    "release": release.against_release,
    "release-openssh": release.under_openssh,
    "deletes": deletes.beside_a_writer,
    "saved-starts": saved.starts,
    "e2b": gateway.starts,
    "functions": functions.calls,
    "snapshots": saved.snapshots,
    "snapshot-costs": saved.snapshot_costs,
    "rebuilds": saved.rebuilds,
    "redirects": redirects.redirects,
    "throughput": transfers.throughput,
    "placement": large_fleet.placement,
    "rest": footprint.at_rest,
    "large-files": transfers.large_files,
    "cycles": footprint.cycles,
    "tenfold": footprint.tenfold,
    "heartbeats": large_fleet.heartbeats,
    "pods": pods.starts,
    "qemu": startup.virtual_machines,
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--json", "as_json", is_flag=True, help="Print JSON, and not a Markdown table.")
@click.option(
    "--chart",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Draw the TTIs as this PNG file.",
)
def main(parts: tuple[str, ...], as_json: bool, chart: Path | None) -> None:
    """Measure Traforetto beside its baselines. With no part named, all run. Keep the machine quiet."""
    if chart and ((parts and not {"startup", "podman"} <= set(parts)) or not chart.parent.is_dir()):
        raise click.UsageError("--chart needs the parts startup and podman, and a folder that exists")
    check_requirements(parts or PARTS)
    click.echo(HEADING, err=as_json)
    rows = []
    for part in parts or PARTS:
        for row in PARTS[part]():
            rows.append(row)
            click.echo(row.as_markdown(), err=as_json)
    if as_json:
        machine = {
            "cores": os.cpu_count(),
            "system": platform.platform(),
            "python": platform.python_version(),
        }
        click.echo(json.dumps({"machine": machine, "rows": [row.as_json() for row in rows]}, indent=2))
    if chart:
        from benchmarks.suite.chart import draw  # matplotlib is slow to load

        draw(rows, chart)


if __name__ == "__main__":
    main(prog_name="scripts/bench")
