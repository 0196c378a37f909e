"""Checks the simulator: replays a slice of a trace in it and on a real fleet of two workers, and compares warm hits."""

import statistics
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import get_args

import click

from benchmarks.simulator.demand import HOUR, WORKER_CORES, Create, Scenario
from benchmarks.simulator.fleet import Simulation
from benchmarks.simulator.policies import Product
from benchmarks.simulator.traces import read_trace
from tests.harness.cluster import Cluster
from tests.worker.drivers.container.image_building import build, write_archive
from traforetto.common.protocol.pools import PoolKey
from traforetto.warmup.plan import Policy

_WORKERS = 2
_LEAD_IN_PART = 0.2
_MAX_CREATES_A_SECOND = 5
_MIB_PER_CPU = 512


def _image_of(key: PoolKey) -> str:
    return f"archive:{key.image}.tar"


@contextmanager
def _fleet(scenario: Scenario, policy: Policy) -> Iterator[Cluster]:
    """Run a fleet whose images are copies of a busybox container, with a warmup script that sleeps."""
    script = f"sleep {scenario.boot_seconds}"
    config = "".join(
        f'[[pool]]\nimage = "{_image_of(key)}"\nwarmup_script = "{script}"\n' for key in scenario.keys
    )
    with tempfile.TemporaryDirectory() as directory:
        (archives := Path(directory, "archives")).mkdir()
        original = write_archive(Path(directory, "busybox.tar"), build())
        for key in scenario.keys:
            (archives / f"{key.image}.tar").hardlink_to(original)
        with Cluster(directory, config=config, heartbeat_seconds=2, allocation=policy) as cluster:
            sizes = {"cpu_cores": WORKER_CORES, "memory_mib": WORKER_CORES * _MIB_PER_CPU}
            cluster.add_workers(_WORKERS, container_archive_dir=archives, max_warm_guests=None, **sizes)
            cluster.wait_until_settled()
            yield cluster


def _boot_seconds(cluster: Cluster, key: PoolKey) -> float:
    """Measure a boot. A create that asks for more memory starts cold, and leaves no demand behind."""

    def timed(worker: object) -> float:
        began = time.monotonic()
        with cluster.create_on(worker, image=_image_of(key), memory_mib=2 * _MIB_PER_CPU):
            return time.monotonic() - began

    for worker in cluster.workers:
        timed(worker)  # which unpacks the image
    return statistics.mean(map(timed, cluster.workers))


def _play(cluster: Cluster, scenario: Scenario, creates: Sequence[Create]) -> list[str]:
    """Send the creates on time. Returns how each measured one went: warm, cold or refused."""
    began = time.monotonic()

    def lease(create: Create) -> str:
        response = cluster.api("POST", "/sandboxes", json={"image": _image_of(create.key)})
        if not response.is_success:
            if response.json()["error"]["code"] != "no_capacity":
                raise click.ClickException(f"a create failed: {response.text}")
            return "refused"
        time.sleep(max(min(create.lease_seconds, began + scenario.end - time.monotonic()), 0))
        cluster.api.ok("DELETE", f"/sandboxes/{response.json()['sandbox_id']}")
        return str(response.json()["start_type"])

    with ThreadPoolExecutor(4 * _WORKERS * WORKER_CORES) as threads:
        leases = []
        for create in creates:
            time.sleep(max(began + create.at - time.monotonic(), 0))
            leases.append((create, threads.submit(lease, create)))
    results = [(create, future.result()) for create, future in leases]
    return [result for create, result in results if create.at >= scenario.start]


@click.command()
@click.argument("path", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--allocation", type=click.Choice(get_args(Policy)), default="proportional", show_default=True)
@click.option(
    "--seconds", type=click.IntRange(10), default=200, show_default=True, help="The slice's length."
)
@click.option("--from-minute", type=click.IntRange(0), default=0, help="Where in the trace it begins.")
@click.option("--images", type=click.IntRange(1), default=100, show_default=True, help="How many to draw.")
@click.option("--warmup-seconds", type=click.FloatRange(0, 30), default=2, show_default=True)
@click.option("--seed", default=1, show_default=True)
def main(
    path: Path,
    allocation: Policy,
    seconds: int,
    from_minute: int,
    images: int,
    warmup_seconds: float,
    seed: int,
) -> None:
    """Prints the warm hits of both, after a lead-in of a fifth of the slice. Run it on a quiet machine."""
    trace, hours = read_trace(path), seconds / HOUR
    scenario = Scenario(
        trace.name,
        _WORKERS,
        warmup_seconds,
        hours * (1 - _LEAD_IN_PART),
        hours * _LEAD_IN_PART,
        seed=seed,
        images=images,
    )
    scenario, creates = trace.replay(scenario, from_minute * 60)
    if len(creates) > _MAX_CREATES_A_SECOND * seconds:
        raise click.UsageError(f"that is over {_MAX_CREATES_A_SECOND} creates a second; draw fewer --images")
    with _fleet(scenario, allocation) as cluster:
        scenario = replace(scenario, boot_seconds=_boot_seconds(cluster, scenario.keys[0]))
        results = _play(cluster, scenario, creates)
    model = Simulation(scenario, Product(allocation, scenario)).run(creates)
    served = len(results) - results.count("refused")
    real = results.count("warm") / served
    click.echo(f"{allocation}, {len(scenario.keys)} images, {scenario.boot_seconds:.2f} s boots")
    click.echo(f"Real fleet: {real:.1%} warm of {served} served, {len(results) - served} refused")
    click.echo(f"Simulator:  {model.hit_rate:.1%} warm of {model.served} served, {model.refused} refused")
    click.echo(f"Difference: {(real - model.hit_rate) * 100:+.1f} points")


if __name__ == "__main__":
    main(prog_name="python -m benchmarks.replay")
