"""Tables for people and JSON for scripts. Text from elsewhere never gets to steer the terminal."""

import json
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from pydantic import BaseModel


def one_line(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in " ".join(text.strip().splitlines()))


def print_json(answer: "BaseModel | Sequence[BaseModel]") -> None:
    if isinstance(answer, Sequence):
        click.echo(json.dumps([each.model_dump(mode="json") for each in answer], indent=2))
    else:
        click.echo(json.dumps(answer.model_dump(mode="json"), indent=2))


def print_table(rows: Iterable[Sequence[object]]) -> None:
    """No cell is cut or wrapped, so ids can be copied and columns piped."""
    from rich.cells import cell_len

    cells = [["-" if cell in (None, "") else one_line(str(cell)) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        click.echo("  ".join(padded).rstrip())


def pairs(tags: Mapping[str, str]) -> str:
    return ",".join(f"{name}={value}" for name, value in tags.items())


def duration(seconds: float) -> str:
    minutes, rest = divmod(max(round(seconds), 0), 60)
    return (
        f"{minutes // 60}h{minutes % 60:02}m"
        if minutes >= 60
        else f"{minutes}m{rest:02}s"
        if minutes
        else f"{rest}s"
    )


def time_until(moment: datetime) -> str:
    return duration((moment - datetime.now(UTC)).total_seconds())


def time_since(moment: datetime) -> str:
    seconds = (datetime.now(UTC) - moment).total_seconds()
    return f"{seconds // 86400:.0f} days ago" if seconds >= 2 * 86400 else f"{duration(seconds)} ago"


def size(count: int) -> str:
    shift, unit = next((one for one in ((30, "GiB"), (20, "MiB")) if count >> one[0]), (10, "KiB"))
    return f"{count / (1 << shift):,.1f} {unit}"
