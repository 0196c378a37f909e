"""Draws the simulator's chart: each policy's warm hits and boots in each scenario."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from benchmarks.simulator.demand import Scenario
from benchmarks.simulator.fleet import Outcome

_MARKS = {
    "even split": {"marker": "|", "color": "#888888", "s": 70},
    "hindsight split": {"marker": "D", "facecolor": "none", "edgecolor": "#333333", "s": 70, "lw": 1.2},
    "proportional": {"marker": "s", "color": "#e69f00", "s": 40},
    "fewest_misses": {"marker": "o", "color": "#0072b2", "s": 30},
}


def draw(results: Mapping[Scenario, Mapping[str, Outcome]], path: Path) -> None:
    figure = Figure(figsize=(11, 1.6 + 0.3 * len(results)), layout="constrained")
    hits, boots = figure.subplots(1, 2, sharey=True, width_ratios=(5, 2))
    patterns = list(dict.fromkeys(scenario.pattern for scenario in results))
    rows = [row + 0.6 * patterns.index(scenario.pattern) for row, scenario in enumerate(results)]
    for policy, mark in _MARKS.items():
        outcomes = [one[policy] for one in results.values()]
        hits.scatter([one.hit_rate for one in outcomes], rows, label=policy, zorder=3, **mark)
        boots.scatter([one.boots_per_create for one in outcomes], rows, zorder=3, **mark)
    labels = [
        f"{one.pattern}, {_counted(one.workers, 'worker')}, {_counted(len(one.keys), 'image')}, "
        f"{one.boot_seconds:g} s boots"
        for one in results
    ]
    hits.set_yticks(rows, labels, parse_math=False)
    hits.set_ylim(rows[-1] + 0.8, -0.8)
    hits.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    hits.set_xlabel("Creates that found a ready guest")
    boots.set_xlabel("Boots for each create")
    for axes in (hits, boots):
        axes.grid(color="#e6e6e6")
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
    figure.legend(loc="outside upper right", ncols=len(_MARKS), frameon=False, reverse=True)
    figure.savefig(path, dpi=100, metadata={"Software": None})


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count > 1)}"
