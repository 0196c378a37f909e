"""The commands that create, list, change and delete sandboxes."""

from pathlib import Path
from typing import Any

import click

import traforetto
from traforetto.cli.options import (
    COMMAND_LAST,
    Duration,
    command_of,
    env_options,
    environment,
    guest_options,
    json_option,
    lease_options,
    tag_option,
)
from traforetto.cli.printing import duration, format_tags, print_json, print_result, print_table, time_until
from traforetto.cli.remote import each_of, find_sandbox, sandbox_argument

_SHORT_ID = 10


@click.command(context_settings=COMMAND_LAST)
@guest_options
@click.option(
    "--nix",
    "nix_file",
    type=click.Path(path_type=Path, allow_dash=True),
    metavar="FILE",
    help="The JSON file of a VM that Nix built. Other flags win over it.",
)
@lease_options
@env_options
@click.option(
    "--idle-timeout", "idle_timeout_seconds", type=Duration(), help="Hibernate after this long unused."
)
@click.option("--repo", metavar="URL", help="A Git repository to clone inside the guest.")
@click.option("--branch", metavar="NAME", help="The branch or tag of --repo.")
@click.option("-w", "--workdir", metavar="PATH", help="Where --repo is cloned and COMMAND runs.")
@click.option(
    "--image-command", is_flag=True, default=None, help="Run its ENTRYPOINT and CMD. COMMAND replaces CMD."
)
@json_option
@click.argument("command", nargs=-1)
def create(
    command: tuple[str, ...],
    env: tuple[str, ...],
    env_file: tuple[Path, ...],
    nix_file: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Create a sandbox and print its id. COMMAND becomes its main process, which `logs` follows."""
    if nix_file is not None:
        if options["image"] is not None:
            raise click.UsageError("--nix names the image; leave out --image")
        options |= {name: value for name, value in _fields_in(nix_file).items() if options[name] is None}
    main_process = command_of(command) if command else None
    box = traforetto.Sandbox.create(command=main_process, env=environment(env, env_file), **options)
    print_result(as_json, box.info, box.id)


def _fields_in(path: Path) -> dict[str, Any]:
    from traforetto.common.api import nix

    try:
        with click.open_file(path, "rb") as file:
            return nix.parse_file(file.read(nix.MAX_FILE_BYTES + 1)).create_fields()
    except OSError as error:
        raise click.BadParameter(f"cannot read {path}: {error.strerror}", param_hint="--nix") from None
    except ValueError as error:
        raise click.BadParameter(f"{path}: {error}", param_hint="--nix") from None


@click.command()
@sandbox_argument()
@lease_options
@json_option
def fork(sandbox: str, as_json: bool, **options: Any) -> None:
    """Create a sandbox from another's disk and print its id."""
    child = find_sandbox(sandbox).fork(**options)
    print_result(as_json, child.info, child.id)


@click.command()
@tag_option
@click.option("-q", "--quiet", is_flag=True, help="Print only the full ids.")
@json_option
def ls(tags: dict[str, str] | None, quiet: bool, as_json: bool) -> None:
    """List your sandboxes. The end of an id, as shown, stands for it in other commands."""
    found = [box.info for box in traforetto.Sandbox.list(tags=tags)]
    if as_json:
        print_json(found)
    elif quiet:
        for info in found:
            click.echo(info.sandbox_id)
    else:
        from traforetto.common.api.nix import short_name

        rows: list[tuple[object, ...]] = [("ID", "NAME", "STATE", "KIND", "IMAGE", "CPU", "EXPIRES", "TAGS")]
        for info in found:
            guest = info.virtualization, short_name(info.image), info.cpu
            lease = f"in {time_until(info.kept_until or info.expires_at)}"
            rows.append(
                (info.sandbox_id[-_SHORT_ID:], info.name, info.state, *guest, lease, format_tags(info.tags))
            )
        print_table(rows)


@click.command()
@sandbox_argument()
@json_option
def get(sandbox: str, as_json: bool) -> None:
    """Show a sandbox."""
    info = find_sandbox(sandbox).info
    fields = info.model_dump(mode="json", exclude_none=True)
    fields["expires_at"] += f" (in {time_until(info.expires_at)})"
    fields["tags"] = format_tags(info.tags)
    fields["network"] = info.network if isinstance(info.network, str) else ",".join(info.network.allow)
    if info.kept is not None:
        fields["kept"] = ", ".join(info.kept)
    if (prepare := info.prepare) is not None:
        fields["prepare"] = f"{prepare.state}: {prepare.error}" if prepare.error else prepare.state
    print_result(as_json, info, fields.items())


@click.command()
@sandbox_argument()
@click.option("--ttl", type=Duration(whole=True), default="4h", show_default=True, help="Counted from now.")
@json_option
def renew(sandbox: str, ttl: int, as_json: bool) -> None:
    """Set when a sandbox's lease ends."""
    info = find_sandbox(sandbox).renew(ttl)
    end = info.expires_at
    print_result(as_json, info, f"expires in {time_until(end)}, at {end:%Y-%m-%dT%H:%M:%SZ}")


@click.command()
@sandbox_argument()
@json_option
def stats(sandbox: str, as_json: bool) -> None:
    """Show a sandbox's CPU time, memory, disk and uptime."""
    used = find_sandbox(sandbox).stats()
    rows = [
        ("cpu", "unknown" if used.cpu_seconds is None else f"{used.cpu_seconds:.2f} s"),
        ("memory", f"{_mib(used.memory_used_bytes)} of {_mib(used.memory_limit_bytes)}"),
        ("disk", _mib(used.disk_used_bytes)),
        ("uptime", duration(used.uptime_seconds)),
    ]
    print_result(as_json, used, rows)


def _mib(size: int | None) -> str:
    return "unknown" if size is None else f"{size / 2**20:,.1f} MiB"


@click.command()
@sandbox_argument()
@click.option("-f", "--follow", is_flag=True, help="Go on until the main process ends.")
@click.option("-n", "--tail", type=int, metavar="LINES", help="Start this many lines from the end.")
@click.option("-t", "--timestamps", is_flag=True, help="Lead each line with its time.")
def logs(sandbox: str, follow: bool, tail: int | None, timestamps: bool) -> None:
    """Print the output of a sandbox's main process."""
    for line in find_sandbox(sandbox).logs(tail=tail, timestamps=timestamps, follow=follow):
        click.echo(line.encode())


@click.command()
@sandbox_argument()
@click.argument("name")
@json_option
def snapshot(sandbox: str, name: str, as_json: bool) -> None:
    """Save a sandbox's files as the image saved:NAME, and print that. The sandbox runs on."""
    image = find_sandbox(sandbox).snapshot(name)
    print_result(as_json, image, image.image)


@click.command()
@sandbox_argument("sandboxes", nargs=-1, required=True, metavar="SANDBOX...")
def rm(sandboxes: tuple[str, ...]) -> None:
    """Delete sandboxes. One that fails does not stop the rest."""
    each_of(sandboxes, lambda reference: find_sandbox(reference).delete())


def _state_command(action: str, summary: str) -> click.Command:
    @click.command(action, help=summary)
    @sandbox_argument()
    @json_option
    def command(sandbox: str, as_json: bool) -> None:
        info = getattr(find_sandbox(sandbox), action)()
        print_result(as_json, info, info.state + (f"; kept {' and '.join(info.kept)}" if info.kept else ""))

    return command


hibernate = _state_command("hibernate", "Pause a sandbox until its next use.")
wake = _state_command("wake", "Wake a hibernating sandbox.")
stop = _state_command("stop", "End a sandbox's processes and keep its disk.")
start = _state_command("start", "Start a stopped sandbox.")
restart = _state_command("restart", "Stop a sandbox and start it again, on the same disk.")
