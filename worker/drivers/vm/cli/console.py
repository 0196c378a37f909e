"""A script that runs a vetu or tart VM, and keeps the end of its console in a file. Arguments: FILE COMMAND...

A guest can print to its console without end, also while no worker runs, so the bound needs a process
of its own. That process lasts for as long as anything holds the output, the hypervisor included.
"""

import os
import subprocess
import sys
from contextlib import suppress

HALF_BYTES = 256 * 1024


def main(path: str, command: list[str]) -> None:
    with open(path, "w+b", buffering=0) as log:
        try:
            process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        except OSError as error:
            log.write(str(error).encode())
            return
        assert process.stdout is not None
        while chunk := os.read(process.stdout.fileno(), 65536):
            with suppress(OSError):  # a full disk must not end the guest
                if log.tell() + len(chunk) > 2 * HALF_BYTES:
                    log.seek(-HALF_BYTES, os.SEEK_CUR)
                    chunk = log.read() + chunk
                    log.seek(0)
                    log.truncate()
                log.write(chunk)
        process.wait()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
