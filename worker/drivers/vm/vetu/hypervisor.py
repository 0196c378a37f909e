"""The Cloud Hypervisor that vetu runs, behind a script that adds the options which vetu cannot give.

vetu takes the first `cloud-hypervisor` on its PATH, and would leave nested virtualization on.
"""

import os
import re
import shutil
from pathlib import Path
from shlex import quote

from traforetto.worker.drivers.base import Probe
from traforetto.worker.drivers.vm.cli.tool import Tool, tool_environment
from traforetto.worker.errors import DriverError

_NAME = "cloud-hypervisor"
_MIN_VERSION = 52  # before it, nested=off does nothing on AMD processors, and is an error on arm64
_INSTALL = f"put v{_MIN_VERSION} or later on PATH, from https://github.com/cloud-hypervisor/cloud-hypervisor/releases"
# vetu's disks are raw. Left to guess, Cloud Hypervisor would go by bytes that the guest can write.
_SCRIPT = """#!/bin/sh
flag= cpus='--cpus boot=1,nested=off'
for word; do
    shift
    case $flag:$word in
    *:--*) flag=$word ;;
    --cpus:*) word=$word,nested=off cpus= ;;
    --disk:*image_type=*) ;;
    --disk:*) word=$word,image_type=raw ;;
    esac
    set -- "$@" "$word"
done
exec {program} "$@" $cpus
"""


async def hypervisor_obstacle(vetu: Tool) -> Probe | None:
    if (program := vetu.find_helper(_NAME)) is None:
        return Probe(False, f"{_NAME} is not on PATH", _INSTALL)
    output = await Tool(_NAME, Path(program), vetu.command_seconds).run("--version")
    release = re.match(r"cloud-hypervisor v?(\d+)\.", output)
    if release is None or int(release[1]) < _MIN_VERSION:
        return Probe(
            False, f"{program} cannot turn nested virtualization off: it is {output[:80]!r}", _INSTALL
        )
    return None


def search_path_for(vetu: Tool, folder: Path) -> str:
    """Write the script into `folder`, and return a PATH on which vetu finds it first."""
    if (program := vetu.find_helper(_NAME)) is None:
        raise DriverError(f"{_NAME} is not on PATH; {_INSTALL}")
    folder.mkdir(exist_ok=True)
    script = folder.absolute() / _NAME
    script.write_text(_SCRIPT.format(program=quote(program)))
    script.chmod(0o700)
    search_path = os.pathsep.join([str(script.parent), tool_environment().get("PATH", os.defpath)])
    if shutil.which(_NAME, path=search_path) != str(script):
        raise DriverError(f"vetu could not run {script}; use a state_dir with no ':' and no noexec mount")
    return search_path
