"""`traforetto doctor`, which probes each driver on this host and prints how to fix those that cannot run."""

import asyncio
import json
import secrets
import sys
import tempfile
from contextlib import AsyncExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
from pydantic import Field

from traforetto.cli.running import run_until_signalled
from traforetto.cli.server.setting_flags import setting_flags
from traforetto.common.api.errors import StartupError
from traforetto.common.settings import UserPath, load_settings
from traforetto.common.telemetry.logs import configure_logging
from traforetto.worker.drivers.base import Driver
from traforetto.worker.drivers.catalog import DriverSettings, build_drivers
from traforetto.worker.host.trees import remove_tree
from traforetto.worker.pool.trial import try_driver
from traforetto.worker.settings import default_state_dir

Finding = dict[str, Any]
_INTERRUPTED = 130


class DoctorSettings(DriverSettings):
    state_dir: UserPath = Field(
        default_factory=lambda: default_state_dir("worker"), description="The worker's, which may be in use."
    )


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON.")
@click.option(
    "--boot", is_flag=True, help="Also boot a guest on each usable driver, which may pull its image."
)
@setting_flags(DoctorSettings)
def doctor(as_json: bool, boot: bool, config: Path | None, **flags: str | None) -> None:
    """Show which drivers work here, and how to fix the others.

    Exits with 1 if no driver can isolate a guest, or with --boot if one does not boot.
    """
    settings = load_settings(DoctorSettings, flags, config, other_keys_allowed=True)
    configure_logging("error")
    findings = run_until_signalled(_probe_all(settings, boot))
    if not findings:
        sys.exit(_INTERRUPTED)
    isolating = [one["virtualization"] for one in findings if one["usable"] and one["isolated"]]
    ok = bool(isolating) and not any(step["error"] for one in findings for step in one.get("steps", ()))
    if as_json:
        click.echo(json.dumps({"ok": ok, "drivers": findings}, indent=2))
    else:
        for finding in findings:
            _print_finding(finding)
        verdict = f"Ready to run sandboxes with: {', '.join(isolating)}."
        click.echo(
            "\n" + (verdict if isolating else "No driver can isolate a guest here; apply a fix above.")
        )
    sys.exit(0 if ok else 1)


async def _probe_all(settings: DoctorSettings, boot: bool) -> list[Finding]:
    """Probe each driver. With a directory and an instance id of its own, this cannot disturb a live worker."""
    async with AsyncExitStack() as stack:
        scratch = _scratch_near(settings.state_dir)
        stack.push_async_callback(remove_tree, scratch)
        drivers = build_drivers(settings, scratch, secrets.token_hex(6))
        for driver in drivers.values():
            stack.push_async_callback(driver.close)
        async with asyncio.TaskGroup() as group:
            probes = {name: group.create_task(driver.probe()) for name, driver in drivers.items()}
        findings = [
            {
                "virtualization": name,
                "isolated": drivers[name].capabilities.isolated,
                **asdict(probe.result()),
            }
            for name, probe in probes.items()
        ]
        for finding in findings:
            if boot and finding["usable"] and finding["default_image"]:
                await _boot(drivers[finding["virtualization"]], finding)
    return findings


async def _boot(driver: Driver, finding: Finding) -> None:
    name, image = finding["virtualization"], finding["default_image"]
    click.echo(f"Booting {image} with {name} ...", err=True)
    trial = await try_driver(name, driver, image)
    finding["steps"] = [asdict(step) for step in trial.steps]
    finding["warnings"] = [*finding["warnings"], *trial.warnings]
    finding["usable"] = trial.failure is None


def _scratch_near(state_dir: Path) -> Path:
    """Make a scratch directory on the file system that the worker would use, since what works depends on it."""
    try:
        nearest = next(folder for folder in (state_dir, *state_dir.parents) if folder.exists())
        return Path(tempfile.mkdtemp(prefix="traforetto-doctor-", dir=nearest))
    except OSError as error:
        raise StartupError(
            f"cannot use the state folder {state_dir}: {error.strerror}; "
            "run this as the worker's user, or give another --state-dir"
        ) from None


def _print_finding(finding: Finding) -> None:
    def line(label: str, colour: str, text: str, name: str = "") -> None:
        click.echo(f"{click.style(f'{name:<16}', bold=True)} {click.style(f'{label:<9}', fg=colour)} {text}")

    label, colour = ("works", "green") if finding["usable"] else ("unusable", "red")
    line(label, colour, finding["detail"], finding["virtualization"])
    for step in finding.get("steps", ()):
        line(step["name"], "red" if step["error"] else "green", step["error"] or f"{step['seconds']:.2f} s")
    for warning in finding["warnings"]:
        line("warning", "yellow", warning)
    for gap in finding["missing_walls"]:
        line("warning", "yellow", f"production mode refuses it, since {gap['problem']}: {gap['fix']}")
    if finding["fix"]:
        line("fix", "cyan", finding["fix"])
