"""Saved images: starting them, making them beside podman, and building them beside buildah."""

import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.suite.results import Row, milliseconds
from benchmarks.suite.rig import Rig, deployed, say_hi
from tests.harness.debian import IMAGE, debian_folder
from tests.harness.sdk import Cli, variables_for
from tests.harness.waiting import eventually
from tests.machine.podman import BUILD, RUN, buildah, own_namespaces
from tests.worker.drivers.container.image_building import build, write_archive
from traforetto import Images, Volumes

_STARTS = 60
_DOCKERFILE = """FROM {base}
ENV LANG=C.UTF-8
WORKDIR /app
COPY requirements.txt .
RUN python3 -m venv --without-pip /venv
RUN head -c 20M /dev/urandom >/venv/packages
COPY src src
RUN python3 -m compileall -q src
USER nobody
CMD ["python3", "src/0.py"]
"""


def starts() -> Iterator[Row]:
    kinds: dict[str, dict[str, Any]] = {
        "host": {},
        "saved": {"image": "saved:env"},
        "volume": {"volumes": {"/data": "data"}},
    }
    samples: dict[str, list[float]] = {kind: [] for kind in kinds}
    with deployed(16, 0, max_warm_guests=8) as rig:
        Volumes(rig.client).create("data")
        with rig.create() as box:
            box.run("head -c 10M /dev/urandom >file", check=True)
            image = box.snapshot("env")
        for options in kinds.values():
            rig.create(**options).delete()
        for kind in [*kinds] * _STARTS:
            eventually(
                lambda: rig.cluster.warm(image="host") and rig.cluster.warm(image=f"saved:env@{image.digest}")
            )
            rig.wait_for_pool(2)
            began = time.perf_counter()
            with rig.create(**kinds[kind]) as box:
                say_hi(box)
                samples[kind].append((time.perf_counter() - began) * 1000)
                if box.info.start_type != "warm":
                    raise RuntimeError("a start was cold")
    yield Row(
        "Warm TTI from a saved image", "ms", samples["saved"], "From `host`", samples["host"], at_most=1.2
    )
    yield Row("Warm TTI with a volume", "ms", samples["volume"], "Without", samples["host"])


def snapshots() -> Iterator[Row]:
    with beside_podman() as (rig, shell, _):

        def theirs(changes: str) -> float:
            shell(f"{RUN} --name source localhost/debian:1 sh -c '{changes}' </dev/null; sync")
            took = milliseconds(partial(shell, "$podman commit -q source localhost/env"))
            shell("$podman rm source; $podman rmi localhost/env")
            return took

        for label, mib, rounds in (("10 MiB", 10, 10), ("1 GiB", 1024, 3)):
            changes = f"{_one_file(mib // 2)}; mkdir /parts; split -a 4 -b 64k /big /parts/"
            pairs = [(_snapshot(rig, IMAGE, changes), theirs(changes)) for _ in range(rounds)]
            product, baseline = map(list, zip(*pairs, strict=True))
            yield Row(
                f"A snapshot of {label} of changes", "ms", product, "`podman commit`", baseline, at_most=1
            )


def snapshot_costs() -> Iterator[Row]:
    with _archives() as folder, deployed(4, 0, container_archive_dir=folder) as rig:
        write_archive(folder / "busybox.tar", build())
        pairs = [
            [_snapshot(rig, one, _one_file(10)) for one in (IMAGE, "archive:busybox.tar")] for _ in range(10)
        ]
        peaks = [_peak_mib(rig, partial(_snapshot, rig, IMAGE, _one_file(mib))) for mib in (10, 1024)]
    large, small = map(list, zip(*pairs, strict=True))
    size = f"{(debian_folder() / 'root.tar').stat().st_size >> 20:,} MiB"
    yield Row(
        f"A snapshot of 10 MiB on an image of {size}", "ms", large, "On one of 2 MiB", small, at_most=1.2
    )
    yield Row(
        "The worker's peak memory in a snapshot of 1 GiB",
        "MiB",
        peaks[1:],
        "Of 10 MiB",
        peaks[:1],
        at_most=1.1,
    )


def rebuilds() -> Iterator[Row]:
    with beside_podman(BUILDAH=buildah()) as (rig, shell, folder):
        (context := folder / "context/src").mkdir(parents=True)
        for number in range(200):
            (context / f"{number}.py").write_text(f"print({number})\n" * 200)
        (context := context.parent).joinpath("requirements.txt").write_text("none\n")
        for name, base in (("ours", IMAGE), ("theirs", "localhost/debian:1")):
            (folder / name).write_text(_DOCKERFILE.format(base=base))
        cli = Cli(**variables_for(rig.cluster))
        builds = (
            partial(cli.ok, "build", "-qt", "app", "-f", folder / "ours", context),
            partial(shell, f"{BUILD} -qt app -f {folder}/theirs {context}"),
        )
        first, *rest = [[milliseconds(one) for one in builds] for _ in range(11)]
    product, baseline = map(list, zip(*rest, strict=True))
    yield Row(
        "A cached rebuild of 10 lines, by the command",
        "ms",
        product,
        "`buildah build --layers`",
        baseline,
        at_most=1,
    )
    yield Row("Its first build", "ms", first[:1], "The same", first[1:])


def _one_file(mib: int) -> str:
    return f"dd if=/dev/urandom of=/big bs=1M count={mib} 2>/dev/null"


def _snapshot(rig: Rig, image: str, changes: str) -> float:
    with rig.create(image=image) as box:
        box.run(changes, check=True)
        os.sync()
        took = milliseconds(partial(box.snapshot, "env"))
    Images(rig.client).delete("env")
    return took


@contextmanager
def _archives() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        Path(name, "debian.tar").symlink_to(debian_folder() / "debian.tar")
        yield Path(name)


def _peak_mib(rig: Rig, work: Callable[[], object]) -> float:
    process = Path(f"/proc/{rig.worker.process.pid}")
    (process / "clear_refs").write_text("5")
    work()
    return int((process / "status").read_text().split("VmHWM:")[1].split()[0]) / 1024


@contextmanager
def beside_podman(room: int = 4, **variables: str) -> Iterator[tuple[Rig, Callable[[str], None], Path]]:
    """Both have the Debian image. podman's namespaces are entered once, outside what is timed."""
    serve = 'while read -r line; do eval "$line" >/dev/null; echo done; done'
    with (
        _archives() as folder,
        deployed(room, 0, container_archive_dir=folder) as rig,
        own_namespaces(folder, serve, **variables) as (words, env),
        subprocess.Popen(words, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process,
    ):

        def shell(line: str) -> None:
            assert process.stdin and process.stdout
            print(line, file=process.stdin, flush=True)
            if process.stdout.readline() != "done\n":
                raise RuntimeError(f"this failed: {line}")

        shell(f"$podman load -qi {folder}/debian.tar")
        rig.create(image=IMAGE).delete()
        yield rig, shell, folder
