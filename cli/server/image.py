"""`traforetto image`, which builds a Debian disk image for the QEMU and Cloud Hypervisor drivers."""

import re
import signal
from pathlib import Path

import click

from traforetto.cli.server.setting_flags import setting_flags
from traforetto.common.api.errors import StartupError
from traforetto.common.settings import load_settings
from traforetto.worker.drivers.vm.settings import ImageFolderSettings

_PACKAGE = re.compile(r"[a-z0-9][a-z0-9+.-]+")


@click.group()
def image() -> None:
    """Make VM images."""


@image.command()
@click.argument("name", default="debian")
@click.option("--package", "packages", multiple=True, metavar="NAME", help="Also install this. Repeatable.")
@click.option(
    "--disk-gib",
    type=click.IntRange(2, 4096),
    default=16,
    show_default=True,
    help="The size of a guest's disk. Only what is written takes room.",
)
@click.option(
    "--mirror",
    "mirrors",
    multiple=True,
    metavar="URL",
    help="A Debian mirror, or a file of apt sources. Repeatable. Default: Debian's own.",
)
@setting_flags(ImageFolderSettings)
def build(
    name: str,
    packages: tuple[str, ...],
    disk_gib: int,
    mirrors: tuple[str, ...],
    config: Path | None,
    **flags: str | None,
) -> None:
    """Build a Debian image called NAME (default: debian), or replace it. Existing sandboxes keep theirs."""
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    from traforetto.worker.drivers.vm.shared.images import NAME
    from traforetto.worker.drivers.vm.shared.recipe.builder import build_image

    settings = load_settings(ImageFolderSettings, flags, config, other_keys_allowed=True)
    if not NAME.fullmatch(name):
        raise StartupError(
            f"{name!r} cannot name an image; use up to 100 letters, digits, '.', '_' and '-', "
            "starting with a letter or a digit"
        )
    for package in packages:
        if not _PACKAGE.fullmatch(package):
            raise StartupError(
                f"--package {package!r} is not a Debian package's name; give each its own flag"
            )
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    console = Console(stderr=True, markup=False, highlight=False)
    columns = (SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as display:
        task = display.add_task("starting")

        def show(line: str) -> None:
            display.update(task, description=line[: max(console.width - 12, 10)])
            if line.startswith("I: ") and line.endswith("..."):
                console.print(line.removeprefix("I: "))

        folder = build_image(
            settings.qemu_images_dir, name, show, mirrors=mirrors, packages=packages, disk_gib=disk_gib
        )
    click.echo(f"Built {folder}")
    click.echo(
        f"A worker that starts from now on offers it as virtualization qemu or cloud-hypervisor, image {name}.",
        err=True,
    )
