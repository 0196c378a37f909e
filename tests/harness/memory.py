"""How far a service's resident size rises."""

from contextlib import contextmanager
from pathlib import Path


def _status_mib(pid, field):
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0]) / 1024


@contextmanager
def growing_under(service, mib):
    """The kernel keeps the peak, so a brief one is not missed."""
    pid = service.process.pid
    Path(f"/proc/{pid}/clear_refs").write_text("5")
    before = _status_mib(pid, "VmRSS")
    yield
    assert _status_mib(pid, "VmHWM") - before < mib
