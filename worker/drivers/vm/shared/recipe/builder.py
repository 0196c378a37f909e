"""Builds the Debian image beside its final place, and swaps it in when it is whole."""

import ctypes
import os
import pwd
import shutil
import signal
import subprocess
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from traforetto.common.api.errors import StartupError
from traforetto.worker.agent import relay
from traforetto.worker.drivers.vm.shared.images import SPEC_FILE, ImageSpec, host_architecture

RECIPE = Path(__file__).parent
RELAY = Path(relay.__file__).parent
_SUITE = "bookworm"
_PACKAGES = (
    *("busybox-static", "ca-certificates", "curl", "git", "kmod", "less", "netbase", "openssh-server"),
    *("procps", "python-is-python3", "python3", "python3-pip", "python3-venv", "socat", "sudo"),
)
_LEFT_OUT = ("/usr/share/man/*/*", "/usr/share/locale/*/*", "/usr/share/info/*", "/usr/share/doc/*/*.gz")
_HOST_APT_OPTIONS = (
    *("Acquire::http::Proxy", "Acquire::https::Proxy"),
    *("Acquire::Check-Date", "Acquire::Check-Valid-Until"),
)
_CONSOLES = {"x86_64": "ttyS0", "arm64": "ttyAMA0"}
_PATH = os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2

Progress = Callable[[str], None]


def build_image(
    images_dir: Path,
    name: str,
    progress: Progress,
    *,
    mirrors: Sequence[str] = (),
    packages: Sequence[str] = (),
    disk_gib: int = 16,
) -> Path:
    """`progress` gets each line that the tools print."""
    target = images_dir / name
    _check(target)
    try:
        images_dir.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".building-", dir=images_dir) as scratch_name:
            scratch = Path(scratch_name)
            (image := scratch / "image").mkdir()
            _run("mmdebstrap", _bootstrap_command(scratch, mirrors, packages), scratch, progress)
            progress("I: writing the disk...")
            as_root = [] if os.geteuid() == 0 else ["fakeroot"]
            _run("writing the disk", [*as_root, "sh", "pack.sh", str(disk_gib)], scratch, progress)
            _finish(image)
            _swap_in(image, target)
    except OSError as error:
        raise StartupError(f"cannot build the image in {images_dir}: {error.strerror}") from None
    return target


def _check(target: Path) -> None:
    if sys.platform != "linux" or host_architecture() not in _CONSOLES:
        raise StartupError("an image is built on x86_64 or arm64 Linux; build it there and copy its folder")
    if os.path.lexists(target) and not (target / SPEC_FILE).exists():
        raise StartupError(f"{target} is there and is not an image; move it, or choose another name")
    tools = {"mmdebstrap": "mmdebstrap", "mke2fs": "e2fsprogs"}
    if os.geteuid() != 0:
        tools |= {"fakeroot": "fakeroot", "newuidmap": "uidmap"}
    if missing := [package for tool, package in tools.items() if not shutil.which(tool, path=_PATH)]:
        raise StartupError(f"building an image needs more tools: sudo apt-get install {' '.join(missing)}")
    if os.geteuid() != 0 and not has_subordinate_ids():
        raise StartupError(
            "building an image without root needs a range in /etc/subuid and /etc/subgid: "
            'sudo usermod --add-subuids 1000000-1065535 --add-subgids 1000000-1065535 "$USER"'
        )


def has_subordinate_ids() -> bool:
    try:
        name = pwd.getpwuid(os.geteuid()).pw_name
        tables = [Path("/etc", table).read_text().splitlines() for table in ("subuid", "subgid")]
    except (KeyError, OSError):
        return False
    return all(any(line.startswith(f"{name}:") for line in table) for table in tables)


def _bootstrap_command(scratch: Path, mirrors: Sequence[str], packages: Sequence[str]) -> list[str]:
    sources = [*sorted(RECIPE.glob("*.sh")), RECIPE / "pause.py"]
    scripts = [Path(shutil.copy(script, scratch)).name for script in sources]
    shutil.copytree(RELAY, scratch / RELAY.name, ignore=shutil.ignore_patterns("__pycache__"))
    # In a file, since a proxy's URL may hold a password.
    with (scratch / "apt.conf").open("wb") as options:
        dump = ["apt-config", "dump", "--no-empty", *_HOST_APT_OPTIONS]
        subprocess.run(dump, stdout=options, timeout=60)
    return [
        *("mmdebstrap", "--variant=apt", "--format=tar", "--aptopt=apt.conf"),
        "--include=" + ",".join((*_PACKAGES, *packages)),
        *(f"--dpkgopt=path-exclude={pattern}" for pattern in _LEFT_OUT),
        *(f"--customize-hook=upload {script} /tmp/{script}" for script in scripts),
        f"--customize-hook=copy-in {RELAY.name} /tmp",
        '--customize-hook=sh "$1/tmp/customize.sh" "$1"',
        *("--", _SUITE, "tree.tar"),
        *(os.path.abspath(mirror) if os.path.isfile(mirror) else mirror for mirror in mirrors),
    ]


def _run(step: str, command: list[str], scratch: Path, progress: Progress) -> None:
    last_lines: deque[str] = deque(maxlen=15)
    with subprocess.Popen(
        command,
        cwd=scratch,
        env=os.environ | {"PATH": _PATH},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        start_new_session=True,
    ) as process:
        assert process.stdout is not None
        try:
            for line in filter(None, map(str.strip, process.stdout)):
                last_lines.append(line)
                progress(line)
        except BaseException:
            # mmdebstrap is asked and waited for, because it has mounts to undo.
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGINT)
            process.stdout.read()
            raise
    if process.returncode != 0:
        raise StartupError("\n  ".join([f"{step} failed, and no image was changed:", *last_lines]))


def _finish(image: Path) -> None:
    architecture = host_architecture()
    spec = ImageSpec.model_validate(
        {
            "version": 1,
            "architecture": architecture,
            "kernel": "kernel",
            "initrd": "initrd",
            "disk": "disk.raw",
            "command_line": f"root=/dev/vda console={_CONSOLES[architecture]} quiet cryptomgr.notests",
            "user": "admin",
        }
    )
    spec.write_to(image)
    for name in spec.files:
        (image / name).chmod(0o444)  # which lets a worker link to it and not copy it
    for path in image.iterdir():
        with path.open("rb") as file:
            os.fsync(file.fileno())


def _swap_in(image: Path, target: Path) -> None:
    if os.path.lexists(target):
        exchange = ctypes.CDLL(None).renameat2
        if exchange(_AT_FDCWD, bytes(image), _AT_FDCWD, bytes(target), _RENAME_EXCHANGE) == 0:
            return
        target.rename(image.with_name("old"))  # this file system cannot do it in one step
    image.rename(target)
