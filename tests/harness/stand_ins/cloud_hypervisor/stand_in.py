"""A test's handle on the stand-in."""

import json
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from tests.harness.tools import need
from traforetto.worker.drivers.vm.qemu.emulator import Hardware
from traforetto.worker.drivers.vm.shared.images import host_architecture

_SCRIPT = """#!{python} -IS
import sys
sys.path.insert(0, {parent!r})
from cloud_hypervisor.program import main
main({home!r})
"""


class CloudHypervisor:
    def __init__(self, home, version="53.0"):
        self.home, self.path = home, home / "cloud-hypervisor"
        home.mkdir(parents=True)
        if host_architecture() == "arm64":
            qemu, board = need("qemu-system-aarch64", "qemu-system-arm"), "virt"
        else:
            qemu, board = need("qemu-system-x86_64", "qemu-system-x86"), "q35"
        # With the virtualization extensions, which the real one gives unless it is told not to.
        emulation = [qemu, *Hardware(version=1, board=board, accelerator="tcg").arguments()]
        (home / "settings.json").write_text(json.dumps({"version": version, "emulation": emulation}))
        parent = str(Path(__file__).parents[1])
        self.path.write_text(_SCRIPT.format(python=sys.executable, parent=parent, home=str(home)))
        self.path.chmod(0o755)
        (home / "calls").touch()
        self.misbehave({})

    def misbehave(self, faults):
        """For `launch` or a call's name: `refuse`, `exit`, `hang` or `ignore`."""
        (draft := self.home / "faults.part").write_text(json.dumps(faults))
        draft.replace(self.home / "faults.json")

    def calls(self):
        """Those that change something."""
        names = [line.split()[1] for line in (self.home / "calls").read_text().splitlines()]
        return [name for name in names if name not in ("vm.info", "vmm.ping")]


def processes_in(folder):
    """Hypervisors run in their guests' folders, even those that have been removed."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.cwd().startswith(str(folder)):
                found.append(process)
    return found
