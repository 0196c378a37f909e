"""A signal ends a command with its own code, wherever in Python it lands."""

import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.quick


COMMAND = """
import sys, time
from traforetto.cli.interrupts import exit_on_signals

exit_on_signals()
try:
    import loaded_late
    time.sleep(20)
finally:
    print("cleared up")
"""
PLACES = {
    "a module": "send()",
    "generated code": "exec('send()')",
    "a class that is being made": (
        "class Field:\n    def __set_name__(self, *_): send()\nclass Model:\n    field = Field()"
    ),
    "a callback": "import weakref\nheld = set()\nwatch = weakref.ref(held, lambda _: send())\ndel held",
}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("place", PLACES)
def test_a_signal_during_an_import_ends_the_command(tmp_path, place, number):
    (tmp_path / "command.py").write_text(COMMAND)
    (tmp_path / "loaded_late.py").write_text(
        f"import signal\ndef send(): signal.raise_signal({number:d})\n{PLACES[place]}\n"
    )
    ran = subprocess.run([sys.executable, "-m", "command"], cwd=tmp_path, capture_output=True, text=True)
    assert (ran.returncode, ran.stdout, ran.stderr) == (128 + number, "cleared up\n", "")
