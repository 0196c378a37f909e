"""What a command of the CLI costs, beside a Python that does nothing."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.suite.results import Row, milliseconds
from benchmarks.suite.rig import deployed
from tests.harness.cluster import clean_env
from tests.harness.sdk import variables_for

_ROUNDS = 30
_ROOT = Path(__file__).resolve().parents[2]


def _installed(folder: Path) -> tuple[Path, Path]:
    """The last commit, as a user has it. An editable install's import hook would slow the baseline."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    python, wanted = folder / "bin/python", ["-c", _ROOT / "constraints.txt", f"git+{_ROOT.as_uri()}"]
    subprocess.run([sys.executable, "-m", "pip", "--python", python, "install", "-qq", *wanted], check=True)
    return python, folder / "bin/traforetto"


def commands() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder, deployed(2, 0) as rig, rig.create() as box:
        python, program = _installed(Path(folder))
        env = clean_env(**variables_for(rig.cluster))
        env.pop("PYTHONDONTWRITEBYTECODE", None)  # an install compiles the source
        run = partial(
            subprocess.run, env=env, check=True, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL
        )
        lines = ([python, "-c", "pass"], [program, "--help"], [program, "exec", box.id, "true"])
        rounds = [[milliseconds(partial(run, line)) for line in lines] for _ in range(_ROUNDS + 1)]
    bare, helps, execs = map(list, zip(*rounds[1:], strict=True))
    yield Row("`traforetto --help`", "ms", helps, "`python -c pass`", bare, at_most=8)
    yield Row("`traforetto exec ID true`", "ms", execs, "`python -c pass`", bare, at_most=15)
