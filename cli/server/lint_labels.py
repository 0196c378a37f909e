"""The label lint as a program, which scripts/lint-labels runs."""

import sys
from pathlib import Path

import click
import httpx

from traforetto.common.telemetry.label_lint import problems_in, series_in
from traforetto.common.text import decode_text


@click.command()
@click.argument("pages", nargs=-1, required=True)
def lint_labels(pages: tuple[str, ...]) -> None:
    """Check the labels of /metrics PAGES: URLs, files, or - for standard input."""
    failed = False
    for page in pages:
        try:
            series = list(series_in(decode_text(_read(page)).replace("\r\n", "\n")))
        except (OSError, httpx.HTTPError, httpx.InvalidURL) as error:
            reason = str(error).partition("\n")[0] or type(error).__name__
            raise click.UsageError(f"cannot read {page}: {reason}") from None
        except (ValueError, IndexError):
            series = []
        if not series:
            raise click.UsageError(f"{page} holds no Prometheus metrics; name a service's /metrics")
        problems = problems_in(series)
        failed |= bool(problems)
        for line in problems or [f"{len(series)} series, no bad label"]:
            click.echo(f"{page}: {line}")
    sys.exit(int(failed))


def _read(page: str) -> bytes:
    if page.startswith(("http://", "https://")):
        return httpx.get(page, timeout=30).raise_for_status().content
    return sys.stdin.buffer.read() if page == "-" else Path(page).read_bytes()


if __name__ == "__main__":
    lint_labels(prog_name="lint-labels")
