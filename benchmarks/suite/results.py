"""Samples of the product and of a baseline, and the ratio between them."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any, Literal

Statistic = Literal["p50", "p95"]
MIB = 1024 * 1024


def milliseconds(work: Callable[[], object]) -> float:
    began = perf_counter()
    work()
    return (perf_counter() - began) * 1000


def summary(samples: list[float]) -> dict[str, float]:
    ranked = sorted(samples)
    return {"p50": statistics.median(ranked), "p95": ranked[int(len(ranked) * 0.95)], "count": len(ranked)}


@dataclass(frozen=True)
class Row:
    measure: str
    unit: str
    product: list[float]
    against: str
    baseline: list[float]
    at_most: float | None = None
    at_least: float | None = None
    compared: tuple[Statistic, Statistic] = ("p50", "p50")

    @property
    def ratio(self) -> float:
        return summary(self.product)[self.compared[0]] / summary(self.baseline)[self.compared[1]]

    @property
    def reached(self) -> bool | None:
        if self.at_most is not None:
            return self.ratio <= self.at_most
        return None if self.at_least is None else self.ratio >= self.at_least

    def as_json(self) -> dict[str, Any]:
        figures = {"product": summary(self.product), "baseline": summary(self.baseline)}
        return vars(self) | figures | {"ratio": self.ratio, "reached": self.reached}

    def as_markdown(self) -> str:
        aim = ""
        if self.reached is not None:
            aim = f"≤ {ratio_text(self.at_most)}" if self.at_most is not None else f"≥ {self.at_least}"
            aim += "" if self.reached else ", **missed**"
        cells = (
            self._text(self.product),
            self.against,
            self._text(self.baseline),
            ratio_text(self.ratio),
            aim,
        )
        return f"| {' | '.join((self.measure, *cells))} |"

    def _text(self, samples: list[float]) -> str:
        figures = summary(samples)
        tail = f" ({_number(figures['p95'])})" if len(samples) >= 10 else ""
        return f"{_number(figures['p50'])}{tail} {self.unit}"


HEADING = "| Measure | p50 (p95) | Baseline | p50 (p95) | Ratio | Aim |\n" + "|---" * 6 + "|"


def ratio_text(ratio: float) -> str:
    return f"1/{_number(1 / ratio)}" if 0 < ratio <= 0.25 else f"{ratio:.2f}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
