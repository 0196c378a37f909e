"""The filter for both architectures, of which a host can run only one."""

import errno
import re
import struct
from pathlib import Path

import pytest

from tests.harness.tools import missing
from traforetto.worker.drivers.container.first_process import seccomp

pytestmark = pytest.mark.quick


ALLOW, KILL, ERRNO = 0x7FFF0000, 0x80000000, 0x50000
HEADERS = {"x86_64": "x86_64-linux-gnu/asm/unistd_64.h", "aarch64": "asm-generic/unistd.h"}
TABLES = ("FORBIDDEN", "ABSENT", "CHANGING_OWNERS", "CHANGING_CORES", "MAKING_NAMESPACES", "MAKING_SOCKETS")


def verdict(machine, number, argument=0, *, as_root=False, architecture=None):
    data = struct.pack("IIQQ", number, architecture or seccomp.ARCHITECTURES[machine], 0, argument)
    steps, at, held = list(struct.iter_unpack("HBBI", seccomp.program(machine, as_root))), 0, 0
    while True:
        code, if_true, if_false, value = steps[at]
        if code == 0x06:
            return value
        if code == 0x20:
            (held,) = struct.unpack_from("I", data, value)
        else:
            at += if_true if {0x15: held == value, 0x25: held > value, 0x45: held & value}[code] else if_false
        at += 1


@pytest.fixture(params=list(seccomp.ARCHITECTURES))
def machine(request):
    return request.param


@pytest.fixture
def numbers(machine):
    header = Path("/usr/include", HEADERS[machine])
    if not header.exists():
        missing(f"needs {header}: install the package linux-libc-dev")
    return {
        name: int(number) for name, number in re.findall(r"#define __NR_(\w+)\s+(\d+)", header.read_text())
    }


def test_every_number_is_the_kernels(machine, numbers):
    column = list(seccomp.ARCHITECTURES).index(machine)
    ours = {name: row[column] for table in TABLES for name, row in getattr(seccomp, table).items()}
    assert ours == {name: numbers.get(name) for name in ours}


def test_calls_are_judged_by_their_number_and_first_argument(machine, numbers):
    for name in ("read", "execve", "ptrace", "fchownat", "clone", "unshare"):
        assert verdict(machine, numbers[name]) == ALLOW
    for name in seccomp.FORBIDDEN.keys() & numbers.keys():
        assert verdict(machine, numbers[name]) == ERRNO | errno.EPERM
    for name in seccomp.ABSENT:
        assert verdict(machine, numbers[name]) == ERRNO | errno.ENOSYS
    assert verdict(machine, numbers["clone"], 0x10000011) == ERRNO | errno.EPERM
    assert verdict(machine, numbers["fchownat"], as_root=True) == ERRNO
    families = [family for family in range(64) if verdict(machine, numbers["socket"], family) == ALLOW]
    assert families == [1, 2, 10, 16]


def test_no_other_abi_gets_past(machine):
    for i386_or_arm in (0x40000003, 0x40000028):
        assert verdict(machine, 20, architecture=i386_or_arm) == KILL
    assert verdict(machine, 0x40000000 + 165) == ERRNO | errno.ENOSYS
