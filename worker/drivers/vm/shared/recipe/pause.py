"""Runs in a guest, as root: waits while the worker takes a boot snapshot.

Each guest of that snapshot goes on from here, and takes its own time, randomness and keys.
"""

import fcntl
import os
import struct
import time
from contextlib import suppress

_GIVEN = "/sys/firmware/qemu_fw_cfg/by_name/opt/traforetto"
_RNDADDENTROPY, _RNDRESEEDCRNG = 0x40085203, 0x5207
# What a login and a first command run. They are then in the snapshot's page cache.
_SOON_NEEDED = ("bash", "cat", "dash", "dd", "mkdir", "mkfifo", "rm", "setsid", "tee")


def main() -> None:
    for name in _SOON_NEEDED:
        with suppress(OSError), open(f"/usr/bin/{name}", "rb") as program:
            program.read()
    while not os.path.exists("/run/sshd.pid"):
        time.sleep(0.02)
    worker = os.open("/dev/hvc0", os.O_RDONLY | os.O_NOCTTY)
    random = os.open("/dev/urandom", os.O_WRONLY)
    os.write(1, b"traforetto: paused\n")

    now, seed = os.read(worker, 256).split()
    time.clock_settime_ns(time.CLOCK_REALTIME, int(now))
    fcntl.ioctl(random, _RNDADDENTROPY, struct.pack("ii", 4 * len(seed), len(seed)) + seed)
    fcntl.ioctl(random, _RNDRESEEDCRNG)  # or else the kernel would use the seed only up to a minute later
    os.read(os.open("/dev/hwrng", os.O_RDONLY), 256)  # its driver had fetched some bytes ahead
    # sshd reads both for each connection. Nobody can log in before the last is written.
    for name in ("host_key", "authorized_keys"):
        key = os.read(os.open(f"{_GIVEN}/{name}/raw", os.O_RDONLY), 4096)
        os.write(os.open(f"/run/traforetto/{name}", os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o644), key)
    os.write(1, b"traforetto: ready\n")
    os._exit(0)  # an orderly exit is slow under emulation


if __name__ == "__main__":
    main()
