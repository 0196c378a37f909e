"""Tables for people and JSON for scripts. Text from elsewhere never gets to steer the terminal."""

import json
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timezone

import click

Rows = Iterable[Sequence[object]]


def one_line(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in " ".join(text.strip().splitlines()))


def print_error(message: str) -> None:
    click.echo(f"traforetto: {one_line(message)}", err=True)


def print_result(as_json: bool, data: object, for_people: str | Rows) -> None:
    """Print `data` as JSON, or else the line or the table that stands for it."""
    if as_json:
        print_json(data)
    elif isinstance(for_people, str):
        click.echo(for_people)
    else:
        print_table(for_people)


def print_json(data: object) -> None:
    click.echo(json.dumps(data, indent=2, default=lambda model: model.model_dump(mode="json")))


def print_table(rows: Rows) -> None:
    """Print aligned columns. No cell is cut or wrapped, so ids can be copied and columns piped."""
    cells = [["-" if cell in (None, "") else one_line(str(cell)) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (cell + " " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True))
        click.echo("  ".join(padded).rstrip())


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))


def format_tags(tags: Mapping[str, str]) -> str:
    return ",".join(f"{name}={value}" for name, value in tags.items())


def duration(seconds: float) -> str:
    minutes, rest = divmod(max(round(seconds), 0), 60)
    if minutes >= 60:
        return f"{minutes // 60}h{minutes % 60:02}m"
    return f"{minutes}m{rest:02}s" if minutes else f"{rest}s"


def time_until(moment: datetime) -> str:
    return duration((moment - datetime.now(timezone.utc)).total_seconds())


def time_since(moment: datetime) -> str:
    seconds = (datetime.now(timezone.utc) - moment).total_seconds()
    return f"{seconds // 86400:.0f} days ago" if seconds >= 2 * 86400 else f"{duration(seconds)} ago"


def parse_time(text: str) -> datetime:
    return datetime.fromisoformat(text.replace("Z", "+00:00"))  # Python 3.10 does not know the Z


def size(count: int) -> str:
    shift, unit = next((one for one in ((30, "GiB"), (20, "MiB")) if count >> one[0]), (10, "KiB"))
    return f"{count / (1 << shift):,.1f} {unit}"
