"""scripts/simulate"""

from dataclasses import replace
from pathlib import Path

import click

from benchmarks.simulator.demand import Scenario
from benchmarks.simulator.policies import compare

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
_COLUMNS = "PlacementRequest,Workers,Images,Boot (s),Warm hits (%),p95 wait (s),Idle core-hours an hour,Boots a create"


@click.command()
@click.option("--seed", default=1, show_default=True)
@click.option(
    "--pattern", type=click.Choice(["steady", "daily", "bursty", "shifting"]), help="Run only these."
)
@click.option("--max-workers", type=click.IntRange(1), default=1000, help="Leave out larger fleets.")
@click.option("--chart", type=click.Path(dir_okay=False, path_type=Path), help="Also draw this PNG file.")
def main(seed: int, pattern: str | None, max_workers: int, chart: Path | None) -> None:
    """Prints a Markdown table. A cell reads: Traforetto / hindsight split / even split / no pool."""
    chosen = [one for one in SCENARIOS if pattern in (None, one.pattern) and one.workers <= max_workers]
    if not chosen:
        raise click.UsageError(f"no {pattern} scenario has so few workers; raise --max-workers")
    if chart is not None and not chart.parent.is_dir():
        raise click.UsageError(f"--chart: there is no folder {chart.parent}")
    columns = _COLUMNS.split(",")
    click.echo(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    results = {}
    for scenario in chosen:
        results[scenario] = compare(replace(scenario, seed=seed))
        outcomes = list(results[scenario].values())
        cells = [
            f"{scenario.pattern} | {scenario.workers:,} | {len(scenario.keys)} | {scenario.boot_seconds:g}",
            " / ".join(f"{one.hit_rate * 100:.1f}" for one in outcomes),
            " / ".join(f"{round(one.p95_wait_seconds, 1):g}" for one in outcomes),
            " / ".join(f"{one.idle_core_hours:.0f}" for one in outcomes),
            " / ".join(f"{one.boots_per_create:.1f}" for one in outcomes),
        ]
        click.echo(f"| {' | '.join(cells)} |")
    if chart is not None:
        from benchmarks.simulator.chart import draw  # matplotlib is needed for nothing else

        draw(results, chart)


if __name__ == "__main__":
    main(prog_name="scripts/simulate")
