"""`traforetto reconcile`, which runs a reconciler for one Git repository in this process."""

import logging
import os
import socket
import sys
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import click
import jwt

import traforetto
from traforetto.cli.options import Duration, json_option
from traforetto.cli.printing import one_line, print_json, print_table
from traforetto.cli.reconciling import exit_with_problems, print_status, secret_option
from traforetto.cli.running import run_until_signalled
from traforetto.cli.server.setting_flags import setting_flags
from traforetto.common.settings import load_settings
from traforetto.common.supervisor import supervise
from traforetto.reconciler.desired import Secrets
from traforetto.reconciler.loop import Assignment, Mode, reconciling
from traforetto.reconciler.nix import NixSettings
from traforetto.reconciler.plan import PlanStep
from traforetto.reconciler.source import GitSource, checked_branch, owner_of
from traforetto.reconciler.status import Status


@click.command()
@click.argument("repo")
@click.option("--branch", default="main", show_default=True, metavar="NAME", help="The branch to follow.")
@click.option("--interval", type=Duration(), default="30", show_default=True, help="The time between looks.")
@secret_option
@click.option(
    "--id", "identity", metavar="NAME", help="Mark its sandboxes with this, and not with REPO's address."
)
@click.option("--once", is_flag=True, help="Exit when it has settled, or with 1 when it has failed.")
@click.option("--dry-run", is_flag=True, help="Print what it would do, and change nothing.")
@click.option(
    "--status", "status_only", is_flag=True, help="Print wanted against observed, and change nothing."
)
@json_option
@setting_flags(NixSettings)
def reconcile(
    repo: str,
    branch: str,
    interval: float,
    secrets: dict[str, str],
    identity: str | None,
    once: bool,
    dry_run: bool,
    status_only: bool,
    as_json: bool,
    config: Path | None,
    **flags: str | None,
) -> None:
    """Keep sandboxes as traforetto.toml in a Git repository says. REPO is a path or a URL."""
    if once + dry_run + status_only > 1:
        raise click.UsageError("give only one of --once, --dry-run and --status")
    mode: Mode = "look" if dry_run or status_only else "once" if once else "follow"
    if as_json and mode == "follow":
        raise click.UsageError("--json goes with --once, --dry-run or --status")
    if interval < 0.1:
        raise click.BadParameter("must be at least 0.1", param_hint="--interval")
    _refuse_admin_token()
    source = _source(repo, branch)
    # The same path on another machine is another repository.
    owner = source.owner(socket.gethostname() if source.is_local else "")
    job = Assignment(
        source,
        owner_of("id", identity, source.branch) if identity else owner,
        traforetto.Client(),
        Secrets(secrets, "set that variable for the reconciler, and name it with --secret"),
        load_settings(NixSettings, flags, config, other_keys_allowed=True),
        interval,
        _log,
    )
    logging.getLogger("traforetto").setLevel(logging.ERROR)  # its warnings come back as errors

    async def run() -> tuple[Status, list[PlanStep]] | None:
        async with reconciling(job, mode) as reconciler:
            if mode == "follow":
                await supervise("reconciler", reconciler.follow)
                return None
            return await reconciler.look() if mode == "look" else (await reconciler.follow(), [])

    outcome = run_until_signalled(run())
    if outcome is None:
        sys.exit(0 if mode == "follow" else 130)
    status, steps = outcome
    if dry_run:
        _print_plan(status, steps, as_json)
        status.sandboxes = []  # their failures are in the plan
    elif as_json:
        print_json(status)
    else:
        print_status(status.model_dump())
    if once:  # it has said what failed as it went
        sys.exit(int(status.state != "settled"))
    exit_with_problems(status.model_dump())


def _source(repo: str, branch: str) -> GitSource:
    hint = "--branch"
    try:
        checked_branch(branch)
        hint = "REPO"
        return GitSource.parse(repo, branch)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint=hint) from None


def _refuse_admin_token() -> None:
    with suppress(jwt.InvalidTokenError):
        token = os.environ.get("TRAFORETTO_TOKEN", "").strip().lstrip("\ufeff").removeprefix("Bearer ")
        if jwt.decode(token, options={"verify_signature": False}).get("admin"):
            raise click.UsageError(
                "TRAFORETTO_TOKEN is an admin's, to whom every client's sandboxes look like its own; "
                "use an ordinary client's token"
            )


def _log(text: str) -> None:
    first, *rest = text.splitlines()
    lines = [
        f"{datetime.now():%Y-%m-%d %H:%M:%S} {one_line(first)}",
        *(f"    {one_line(line)}" for line in rest),
    ]
    with suppress(OSError):  # a closed pipe or a full disk must not end the upkeep
        click.echo("\n".join(lines), err=True)


def _print_plan(status: Status, steps: list[PlanStep], as_json: bool) -> None:
    if as_json:
        print_json({"commit": status.commit, "steps": [step._asdict() for step in steps]})
    elif steps:
        rows = [(step.action, f"{step.name}/{step.slot}", step.reason, step.sandbox_id) for step in steps]
        print_table([("STEP", "REPLICA", "WHY", "SANDBOX"), *rows])
    elif status.error is None:
        click.echo("nothing to do")
