"""The command behind scripts/simulate: compares warm-pool policies in each scenario, as a table or a chart."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import click

from benchmarks.simulator.demand import HOUR, Create, Scenario, creates_of
from benchmarks.simulator.policies import compare
from benchmarks.simulator.traces import Trace, read_trace

SCENARIOS = [
    Scenario("steady", 1, 5),
    *(Scenario("steady", 4, boot_seconds) for boot_seconds in (0.2, 5, 30)),
    Scenario("steady", 4, 5, crowding=5),
    Scenario("steady", 100, 5, hours=1),
    Scenario("steady", 1000, 5, hours=0.25, lead_in_hours=0.5),
    Scenario("daily", 4, 5, hours=24),
    *(Scenario("bursty", 4, boot_seconds) for boot_seconds in (0.2, 30)),
    Scenario("shifting", 1, 5),
    *(Scenario("shifting", 4, boot_seconds) for boot_seconds in (0.2, 5, 30)),
    Scenario("shifting", 4, 5, crowding=5),
    Scenario("shifting", 100, 5, hours=4),
    Scenario("shifting", 100, 5, hours=4, crowding=5),
]
_TRACE_WORKERS, _TRACE_IMAGES, _TRACE_HOURS = 4, (23, 115), 3
_COLUMNS = "Demand,Workers,Images,Boot (s),Warm hits (%),p95 wait (s),Idle core-hours an hour,Boots a create"


def replays_of(trace: Trace, seed: int) -> Iterator[tuple[Scenario, list[Create]]]:
    """Scenarios that replay a trace, with its first third as the lead-in."""
    hours = min(trace.seconds / HOUR, _TRACE_HOURS)
    for images in sorted({min(images, len(trace.streams)) for images in _TRACE_IMAGES}):
        for boot_seconds in (0.2, 5):
            yield trace.replay(
                Scenario(
                    trace.name,
                    _TRACE_WORKERS,
                    boot_seconds,
                    hours * 2 / 3,
                    hours / 3,
                    seed=seed,
                    images=images,
                )
            )


@click.command()
@click.option("--seed", default=1, show_default=True)
@click.option(
    "--pattern", type=click.Choice(["steady", "daily", "bursty", "shifting", "trace"]), help="Run only these."
)
@click.option("--max-workers", type=click.IntRange(1), default=1000, help="Leave out larger made-up fleets.")
@click.option(
    "--trace",
    "paths",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    multiple=True,
    help="Also replay this CSV file. It may be given again.",
)
@click.option("--chart", type=click.Path(dir_okay=False, path_type=Path), help="Also draw this PNG file.")
def main(
    seed: int, pattern: str | None, max_workers: int, paths: tuple[Path, ...], chart: Path | None
) -> None:
    """Prints a Markdown table. A cell reads: proportional / fewest_misses / hindsight split / even split."""
    if chart is not None and not chart.parent.is_dir():
        raise click.UsageError(f"--chart: there is no folder {chart.parent}")
    replays = [replay for path in paths for replay in replays_of(read_trace(path), seed)]
    chosen = [
        replace(one, seed=seed)
        for one in SCENARIOS
        if pattern in (None, one.pattern) and one.workers <= max_workers
    ]
    if not chosen and not replays:
        advice = "give a --trace" if pattern == "trace" else "raise --max-workers"
        raise click.UsageError(f"there is no such {pattern} scenario; {advice}")
    columns = _COLUMNS.split(",")
    click.echo(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    results = {}
    for scenario, creates in chain(((one, creates_of(one)) for one in chosen), replays):
        results[scenario] = compare(scenario, creates)
        outcomes = list(results[scenario].values())
        cells = [
            f"{scenario.pattern} | {scenario.workers:,} | {len(scenario.keys)} | {scenario.boot_seconds:g}",
            " / ".join(f"{one.hit_rate * 100:.1f}" for one in outcomes),
            " / ".join(f"{round(one.p95_wait_seconds, 1):g}" for one in outcomes),
            " / ".join(f"{one.idle_core_hours:.0f}" for one in outcomes),
            " / ".join(f"{one.boots_per_create:.2f}" for one in outcomes),
        ]
        click.echo(f"| {' | '.join(cells)} |")
    if chart is not None:
        from benchmarks.simulator.chart import draw  # matplotlib is needed for nothing else

        draw(results, chart)


if __name__ == "__main__":
    main(prog_name="scripts/simulate")
