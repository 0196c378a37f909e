"""Time to a first command, as one picture."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.suite.results import Row, summary


def draw(rows: Sequence[Row], path: Path) -> None:
    def named(measure: str) -> Row:
        return next(row for row in rows if row.measure == measure)

    warm, cold = named("Warm TTI on Debian"), named("Cold TTI on Debian")
    bars = {
        "Traforetto, warm container": warm.product,
        "Traforetto, cold container": cold.product,
        "podman run": cold.baseline,
        "SWE-ReX, no isolation": named("Warm TTI").baseline,
    }
    figures = [summary(samples) for samples in bars.values()]
    figure = Figure(figsize=(8, 2.5), layout="constrained")
    axes = figure.subplots()
    drawn = axes.barh(
        list(bars), [one["p50"] for one in figures], color=["#0072b2", "#56b4e9", "#999999", "#999999"]
    )
    axes.bar_label(drawn, [f"{one['p50']:,.0f} ms (p95 {one['p95']:,.0f})" for one in figures], padding=6)
    axes.set_xlim(0, max(one["p50"] for one in figures) * 1.35)
    axes.invert_yaxis()
    axes.set_xlabel("Milliseconds from asking for a machine to the result of a first command (median)")
    axes.tick_params(length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)
    figure.savefig(path, dpi=110, metadata={"Software": None})
