"""The warm-hit rate of each policy in each scenario, as one picture."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from benchmarks.simulator.demand import Scenario
from benchmarks.simulator.fleet import Outcome

_MARKS = {
    "No pool": {"marker": "x", "color": "#777777", "s": 30},
    "Even split": {"marker": "s", "color": "#aaaaaa", "s": 36},
    "Hindsight split": {"marker": "D", "facecolor": "none", "edgecolor": "#d55e00", "s": 70, "lw": 1.6},
    "Traforetto": {"marker": "o", "color": "#0072b2", "s": 46},
}


def draw(results: Mapping[Scenario, Mapping[str, Outcome]], path: Path) -> None:
    figure = Figure(figsize=(9, 1.6 + 0.32 * len(results)), layout="constrained")
    axes = figure.subplots()
    patterns = list(dict.fromkeys(scenario.pattern for scenario in results))
    rows = [row + 0.6 * patterns.index(scenario.pattern) for row, scenario in enumerate(results)]
    for policy, mark in _MARKS.items():
        rates = [outcomes[policy].hit_rate for outcomes in results.values()]
        axes.scatter(rates, rows, label=policy, zorder=3, clip_on=False, **mark)
    labels = [
        f"{one.pattern}, {one.workers:,} worker{'s' * (one.workers > 1)}, {len(one.keys)} images, "
        f"{one.boot_seconds:g} s boots"
        for one in results
    ]
    axes.set_yticks(rows, labels)
    axes.invert_yaxis()
    axes.set_xlim(-0.02, 1.02)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("Creates that found a ready guest (simulated)")
    axes.grid(color="#e6e6e6")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    figure.legend(loc="outside upper right", ncols=len(_MARKS), frameon=False)
    figure.savefig(path, dpi=110, metadata={"Software": None})
