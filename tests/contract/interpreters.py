"""Shells and contexts through whatever makes the worker connect to a guest anew."""

from contextlib import contextmanager

from tests.contract.execs import unique
from tests.harness.waiting import eventually

_STRAY_LANE = "/dev/shm/.traforetto-ffffffffffffffff"


@contextmanager
def shell_and_context_live_on(guest):
    """The block hibernates the guest, restarts its worker, or cuts its connection."""

    def run_code(code):
        return guest.finish(
            guest.ok("POST", "/code", json={"code": code, "context": context})["exec_id"]
        ).text

    context, shell = unique(), guest.ok("POST", "/shells")["shell_id"]
    guest.sh("kept=yes", shell_id=shell)
    run_code("x = 41")
    # Each new connection sweeps away unwanted supervising shells. This one sorts last, so it shows the end of that.
    guest.sh(f"mkdir {_STRAY_LANE} && mkfifo {_STRAY_LANE}/handover {_STRAY_LANE}/quit")
    guest.sh(f"mkfifo {_STRAY_LANE}/out {_STRAY_LANE}/err")
    yield
    eventually(lambda: guest.run(f"test -e {_STRAY_LANE}").code == 1, 120)
    assert '"42"' in run_code("x + 1")
    assert guest.sh("echo $kept", shell_id=shell) == "yes"
    guest.ok("DELETE", f"/shells/{shell}")
    guest.ok("DELETE", f"/contexts/{context}")
