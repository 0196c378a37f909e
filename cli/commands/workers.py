"""`traforetto workers`."""

import click

from traforetto.cli.options import json_option
from traforetto.cli.printing import print_json, print_table
from traforetto.cli.remote import ask_as_operator


@click.command()
@json_option
def workers(as_json: bool) -> None:
    """Show the workers, their capacity and their warm pools. For operators."""
    from traforetto.common.api.models import WorkerList

    found = ask_as_operator(WorkerList, "GET", "/workers").workers
    if as_json:
        return print_json(found)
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
    return print_table(rows)
