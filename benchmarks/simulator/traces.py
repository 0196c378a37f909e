"""Reads recorded traces for the simulator. They have no leases, so those are made up to keep the fleet half leased."""

import csv
import gzip
import io
import random
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import click

from benchmarks.simulator.demand import MEAN_LOAD, WORKER_CORES, Create, Scenario
from traforetto.common.text import decode_text

_MINUTE = 60


@dataclass(frozen=True)
class Trace:
    name: str
    streams: list[list[tuple[float, int]]]  # for each image: a second, and the calls from then on
    spread_seconds: float  # within which those calls fall

    @property
    def seconds(self) -> float:
        return max(at for stream in self.streams for at, _ in stream) + self.spread_seconds

    def replay(self, scenario: Scenario, offset: float = 0) -> tuple[Scenario, list[Create]]:
        """Make creates of every call of `scenario.images` streams, drawn from those that have any in the slice."""
        chance = random.Random(scenario.seed)
        calls = [
            sorted(
                time
                for at, count in stream
                if offset - self.spread_seconds <= at < offset + scenario.end
                for _ in range(count)
                if 0 <= (time := at - offset + chance.uniform(0, self.spread_seconds)) < scenario.end
            )
            for stream in self.streams
        ]
        active = [times for times in calls if times]
        chosen = chance.sample(active, min(scenario.images or len(active), len(active)))
        if not any(times[-1] >= scenario.start for times in chosen):
            raise click.ClickException(f"{self.name} has no calls to measure in that slice")
        scenario = replace(scenario, images=len(chosen))
        wanted = sorted((at, key) for key, times in zip(scenario.keys, chosen, strict=True) for at in times)
        mean_lease = MEAN_LOAD * scenario.workers * WORKER_CORES * scenario.end / len(wanted)
        return scenario, [Create(at, key, chance.expovariate(1 / mean_lease)) for at, key in wanted]


def read_trace(path: Path) -> Trace:
    """Read CSV, gzipped or not: a row of calls in the minutes m0, m1... for each image, or a row for each call."""
    name = path.name.partition(".")[0]
    try:
        data = path.read_bytes()
        text = decode_text(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data)
        rows = csv.DictReader(io.StringIO(text, newline=""), restval="")
        rows.fieldnames = columns = [column.strip().lower() for column in rows.fieldnames or ()]
        if "m0" in columns:
            trace = Trace(name, list(_by_minute(rows, columns)), _MINUTE)
        elif "timestamp" in columns:
            trace = Trace(name, _by_call(rows), 0)
        else:
            raise ValueError("it needs a column `timestamp`, or the columns m0, m1 and so on")
        if not any(trace.streams):
            raise ValueError("it has no calls")
    except (OSError, EOFError, ValueError, zlib.error, csv.Error) as error:
        raise click.ClickException(f"cannot read the trace {path}: {error}") from None
    return trace


def _by_minute(rows: "csv.DictReader[str]", columns: list[str]) -> Iterator[list[tuple[float, int]]]:
    minutes = {name: int(name[1:]) * _MINUTE for name in columns if name[:1] == "m" and name[1:].isdigit()}
    for row in rows:
        if bad := next((name for name in minutes if not row[name].strip().isdecimal()), None):
            raise ValueError(f"line {rows.line_num}: {bad} is not a count")
        yield [(at, count) for name, at in minutes.items() if (count := int(row[name]))]


def _by_call(rows: "csv.DictReader[str]") -> list[list[tuple[float, int]]]:
    times: dict[str, list[float]] = {}
    for row in rows:
        try:
            at = datetime.fromisoformat(row["timestamp"].strip()).timestamp()
        except ValueError:
            raise ValueError(f"line {rows.line_num}: the timestamp is not ISO 8601") from None
        times.setdefault(row.get("image", ""), []).append(at)
    first = min(map(min, times.values()), default=0)
    return [[(at - first, 1) for at in stream] for stream in times.values()]
