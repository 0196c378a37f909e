"""The flags that several commands share, and the parsing of their values."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])
# Everything after the command's first word is the command's own.
COMMAND_LAST = {"allow_interspersed_args": False}


class Duration(click.ParamType):  # type: ignore[type-arg]
    name = "duration"

    def __init__(self, whole: bool = False) -> None:
        self._whole = whole

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        units = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}
        text = str(value).lower().replace(" ", "")
        if not re.fullmatch(r"(\d{1,9}(\.\d+)?[smhd])*(\d{1,9}(\.\d+)?[smhd]?)", text):
            self.fail(f"{value!r} is not a duration such as 90, 45s, 30m or 1h30m", param, ctx)
        seconds = sum(float(count) * units[unit] for count, unit in re.findall(r"([\d.]+)([smhd]?)", text))
        return round(seconds) if self._whole else seconds


class ListingGroup(click.Group):
    """A group that runs its `ls` when no subcommand is given."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        return super().parse_args(ctx, args if args or ctx.resilient_parsing else ["ls"])


def _combined(*options: Callable[[Any], Any]) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _tags(context: click.Context, parameter: click.Parameter, pairs: Sequence[str]) -> dict[str, str] | None:
    split = [re.split("[=:]", pair, maxsplit=1) for pair in pairs]
    if any(len(parts) != 2 for parts in split):
        raise click.BadParameter("a tag is NAME=VALUE")
    return dict(split) or None


def network_policy(
    context: click.Context, param: click.Parameter, text: str | None
) -> str | list[str] | None:
    if text is None or text in ("none", "public"):
        return text
    hosts = [host.strip() for host in text.split(",") if host.strip()]
    # A misspelt word would otherwise pass for a host, and block everything without saying so.
    if not hosts or any("." not in host for host in hosts):
        raise click.BadParameter("give none, public, or hosts such as example.org,*.example.org")
    return hosts


def environment(pairs: Sequence[str], files: Sequence[Path], flag: str = "--env") -> dict[str, str]:
    values: dict[str, str] = {}
    for file in files:
        from traforetto.cli.env_files import read_env_file

        values |= read_env_file(file)
    for pair in pairs:
        name, has_value, value = pair.partition("=")
        if not has_value and name not in os.environ:
            raise click.BadParameter(f"{name!r} is not set here; give NAME=VALUE", param_hint=flag)
        values[name] = value if has_value else os.environ[name]
    return values


def _mounts(context: click.Context, param: click.Parameter, words: Sequence[str]) -> dict[str, str] | None:
    mounts = {}
    for word in words:
        found = re.fullmatch(r"([^:/]+):(/.*?)(:r[ow])?", word)
        if found is None or found[2] in mounts:
            raise click.BadParameter("give NAME:PATH or NAME:PATH:ro, such as data:/data, and each path once")
        mounts[found[2]] = found[1] + (found[3] or "")
    return mounts or None


def command_of(words: Sequence[str]) -> str | list[str]:
    """Turn arguments into a command. A single word with a space in it is a line for `sh -c`, as with ssh."""
    return words[0] if len(words) == 1 and len(words[0].split()) > 1 else list(words)


json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
tag_option = click.option(
    "--tag", "tags", multiple=True, callback=_tags, metavar="NAME=VALUE", help="Repeatable."
)
user_option = click.option("-u", "--user", metavar="NAME", help="Act as this account, such as root.")
workdir_option = click.option("-w", "--workdir", metavar="PATH", help="The guest's folder to start in.")
env_options = _combined(
    click.option("-e", "--env", multiple=True, metavar="NAME[=VALUE]", help="A variable. Repeatable."),
    click.option(
        "--env-file", multiple=True, type=click.Path(path_type=Path), help="A file of NAME=value lines."
    ),
)
machine_options = _combined(
    click.option("--cpu", type=int, metavar="CORES", help="[default: 1]"),
    click.option("--memory-mib", type=int, metavar="MIB", help="Default: in proportion to the cores."),
    click.option("--virtualization", metavar="KIND", help="A driver, such as container or qemu."),
    click.option(
        "--network", callback=network_policy, metavar="POLICY", help="none, public, or HOST,HOST,..."
    ),
)
guest_options = _combined(
    click.option("--image", metavar="IMAGE", help="Such as saved:NAME. Default: the controller's."),
    click.option("--image-user", is_flag=True, default=None, help="Act as the image's USER."),
    click.option(
        "-v",
        "--volume",
        "volumes",
        multiple=True,
        callback=_mounts,
        metavar="NAME:PATH[:ro]",
        help="Repeatable.",
    ),
    machine_options,
)
lease_options = _combined(
    click.option("--name", metavar="NAME", help="Stands for the id in other commands."),
    click.option("--ttl", "ttl_seconds", type=Duration(whole=True), help="The lease.  [default: 4h]"),
    tag_option,
)
exec_options = _combined(
    env_options,
    workdir_option,
    user_option,
    click.option("--timeout", "timeout_seconds", type=Duration(), help="Kill it then, and exit with 124."),
    click.option("-t", "--tty", is_flag=True, help="Give the command a terminal."),
    click.option("-n", "--no-stdin", is_flag=True, help="Leave standard input unread, as in a shell loop."),
)
