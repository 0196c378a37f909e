"""A quiet client beside a greedy one, on one worker."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.suite.greedy import HABITS, LEVELS
from benchmarks.suite.results import Row, milliseconds, summary
from benchmarks.suite.rig import deployed, say_hi
from tests.harness.api import SECRET
from traforetto import Client, Sandbox, errors

_ALONE_SECONDS = 1
_THINK_SECONDS = 0.005
_EXECS_BETWEEN_OTHERS = 50
_DISK_MIB = 4096


@dataclass
class _Samples:
    execs: list[float] = field(default_factory=list)
    others: list[float] = field(default_factory=list)
    errors: int = 0


def _work_quietly(box: Sandbox, client: Client, going: Callable[[], bool]) -> _Samples:
    """Short commands, and now and then a file each way and a sandbox of its own. Nothing is tried twice."""
    samples, made = _Samples(), []
    while going():
        try:
            samples.execs.append(milliseconds(lambda: say_hi(box)))
            if not len(samples.execs) % _EXECS_BETWEEN_OTHERS:
                samples.others += [
                    milliseconds(lambda: box.files.write("note", "kept")),
                    milliseconds(lambda: box.files.read("note")),
                    milliseconds(lambda: made.append(Sandbox.create(client=client))),
                    milliseconds(lambda: made.pop().delete()),
                ]
        except errors.TraforettoError as error:
            samples.errors += 1
            print(f"the quiet client was refused: {error}", file=sys.stderr)
        time.sleep(_THINK_SECONDS)
    return samples


def _peak_mib(pid: int) -> float:
    """The most that the process has had resident, which no sampling could miss."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def sharing() -> Iterator[Row]:
    """Set GREEDY_HABITS to run only some. Each turn's figures go to standard error."""
    alone: list[float] = []
    beside: dict[str, _Samples] = {}
    with deployed(16, 2, disk_mib=_DISK_MIB) as rig:
        client = Client(rig.cluster.url, jwt_secret=SECRET, client_id="quiet", retry_seconds=0)
        with Sandbox.create(client=client) as box:
            for habit in os.environ.get("GREEDY_HABITS", "").split() or HABITS:
                for level in LEVELS:
                    until = time.monotonic() + _ALONE_SECONDS
                    alone += _work_quietly(box, client, lambda: time.monotonic() < until).execs  # noqa: B023
                    # At a low priority, as it stands for a program on another machine. Its guests have the usual one.
                    command = ["nice", "-n", "19", sys.executable, "-m", "benchmarks.suite.greedy"]
                    with subprocess.Popen(
                        [*command, rig.cluster.url, habit, level], stdout=subprocess.PIPE
                    ) as greedy:
                        assert greedy.stdout is not None
                        greedy.stdout.readline()
                        seen = beside[f"{habit}, {level}"] = _work_quietly(
                            box, client, lambda: greedy.poll() is None
                        )
                        answers = greedy.stdout.read().decode().strip()
                    if greedy.returncode:
                        raise RuntimeError(f"the greedy client failed at {habit}")
                    print(
                        f"{habit:20}{level:8} exec p95 {summary(seen.execs)['p95']:5.1f} ms, longest "
                        f"{max(seen.execs):4.0f}, of other calls {max(seen.others, default=0):4.0f}; "
                        f"peak {_peak_mib(rig.worker.process.pid):3.0f} MiB; {answers}",
                        file=sys.stderr,
                    )
        peak = _peak_mib(rig.worker.process.pid)
    worst = max(beside, key=lambda name: summary(beside[name].execs)["p95"])
    longest = max(max(one.execs + one.others) for one in beside.values())
    calls = sum(len(one.execs) + len(one.others) for one in beside.values())
    measure = f"A quiet client's exec beside the worst greedy habit ({worst})"
    yield Row(measure, "ms", beside[worst].execs, "Alone", alone, at_most=5, compared=("p95", "p95"))
    yield Row("Its longest call beside any habit", "ms", [longest], "The allowance", [250], at_most=1)
    yield Row("Its errors", "calls", [sum(one.errors for one in beside.values())], "All", [calls], at_most=0)
    yield Row("The worker's most memory meanwhile", "MiB", [peak], "The allowance", [400], at_most=1)
