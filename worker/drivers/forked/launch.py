"""Starts the zygote from an interpreter that no guest can change.

A guest's first process is a fork of the zygote, and so can name the host's interpreter as
/proc/self/exe. Where the worker's user owns that file, the zygote runs from a read-only mount of it.
"""

import os
import sys

from traforetto.worker.drivers.container.first_process import enter

if __name__ == "__main__":
    # uvloop passes on copies of its pipes, which every guest would inherit and hold open.
    os.closerange(3, int(sys.argv[1]))
    os.closerange(int(sys.argv[1]) + 1, os.sysconf("SC_OPEN_MAX"))
    if sys.argv[2] == "container":
        try:
            enter.prepare_zygote()
        except OSError as error:
            sys.exit(str(error))
    zygote = "traforetto.worker.drivers.forked.zygote"
    os.execv(sys.executable, [sys.executable, "-P", "-m", zygote, sys.argv[1]])
