"""The operators' commands for a fleet's workers."""

import sys

import click

from traforetto.cli.options import json_option
from traforetto.cli.printing import print_result
from traforetto.client.admin import Fleet


@click.command()
@json_option
def workers(as_json: bool) -> None:
    """Show the workers, their capacity and their warm pools. For operators."""
    found = Fleet().workers()
    rows: list[tuple[object, ...]] = [
        ("HOSTNAME", "STATE", "KINDS", "CPU", "MEMORY MIB", "SANDBOXES", "WARM", "URL")
    ]
    for worker in found:
        cpu = f"{worker.cpu_allocated}/{worker.cpu_total}"
        memory = f"{worker.memory_mib_allocated}/{worker.memory_mib_total}"
        warm = f"{sum(pool.ready for pool in worker.warm)}/{sum(pool.target_count for pool in worker.warm)}"
        kinds = ",".join(worker.virtualizations)
        state = "missing" if worker.missing else worker.state
        rows.append((worker.hostname, state, kinds, cpu, memory, worker.sandboxes, warm, worker.url))
    print_result(as_json, found, rows)


@click.command()
@click.argument("worker")
@click.option("--undo", is_flag=True, help="Let it take new sandboxes again.")
@json_option
def drain(worker: str, undo: bool, as_json: bool) -> None:
    """Stop placing sandboxes on a worker, given by hostname or id. For operators."""
    drained = Fleet().drain(worker, undo=undo)
    print_result(
        as_json, drained, f"{drained.hostname} is {drained.state}; sandboxes on it: {drained.sandboxes}"
    )


@click.command()
@click.argument("worker")
def retire(worker: str) -> None:
    """Declare a missing worker gone for good, given by hostname or id. For operators.

    Requests stop waiting for it, and the names of its volumes and saved images can be used again.
    """
    Fleet().retire(worker)
    click.echo(f"{worker} is retired")


@click.command()
@json_option
def cleanup(as_json: bool) -> None:
    """Remove expired sandboxes and stray guests now, and list them. For operators."""
    removed = Fleet().cleanup()
    rows = [("removed sandbox", name) for name in removed.sandboxes]
    rows += [("removed guest", name) for name in removed.guests]
    rows += [("could not reach", name) for name in removed.unreachable_workers]
    print_result(as_json, removed, rows or [("nothing to remove",)])
    sys.exit(1 if removed.unreachable_workers else 0)
