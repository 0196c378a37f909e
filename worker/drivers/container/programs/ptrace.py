"""The `ptrace` calls with which the write guard watches a guest's system calls, and makes one fail."""

import ctypes
import os
import struct
from typing import NamedTuple

from traforetto.worker.host.syscalls import checked

_POKEUSER, _CONT, _SYSCALL = 6, 7, 24
_SETREGSET, _SEIZE, _INTERRUPT, _LISTEN, _GET_SYSCALL_INFO = 0x4205, 0x4206, 0x4207, 0x4208, 0x420E
# Mark stops at system calls, follow fork, vfork and clone, and report an exec without a signal.
_OPTIONS = 0x1F
# A struct ptrace_syscall_info: the kind of stop, the number and the arguments.
_INFO = struct.Struct("B23xQ6Q")
_AT_ENTRY = 1
_X86_RESULT, _X86_NUMBER = 10 * 8, 15 * 8  # offsets in a struct user_regs_struct
_ARM_REGISTERS, _ARM_NUMBER = 1, 0x404  # register sets
_IS_X86 = os.uname().machine == "x86_64"

WAIT_ALL = 0x40000000  # for waitpid: threads too
SYSCALL_STOP = 0x85
EVENT_STOP = 128

_libc = ctypes.CDLL(None, use_errno=True)


class Syscall(NamedTuple):
    number: int
    arguments: list[int]


def seize(thread: int) -> None:
    """Start tracing a thread, and all that it starts from now on. It stops once, to be resumed."""
    _request(_SEIZE, thread, 0, _OPTIONS)
    _request(_INTERRUPT, thread)


def resume(thread: int, signal: int, *, to_next_syscall: bool) -> None:
    _request(_SYSCALL if to_next_syscall else _CONT, thread, 0, signal)


def leave_stopped(thread: int) -> None:
    """Let a thread that job control has stopped stay so. It is reported again when it is continued."""
    _request(_LISTEN, thread)


def entered_syscall(thread: int) -> Syscall | None:
    """The call that a stopped thread is about to make, or None if it is returning from one."""
    info = ctypes.create_string_buffer(_INFO.size)
    _request(_GET_SYSCALL_INFO, thread, _INFO.size, ctypes.addressof(info))
    kind, number, *arguments = _INFO.unpack(info.raw)
    return Syscall(number, arguments) if kind == _AT_ENTRY else None


def skip_syscall(thread: int) -> None:
    """Skip the call that a thread is entering. Give it a result with `set_result` when it returns."""
    if _IS_X86:
        _request(_POKEUSER, thread, _X86_NUMBER, -1)
    else:
        _set_registers(thread, _ARM_NUMBER, struct.pack("i", -1))


def set_result(thread: int, result: int) -> None:
    if _IS_X86:
        _request(_POKEUSER, thread, _X86_RESULT, result)
    else:
        _set_registers(thread, _ARM_REGISTERS, struct.pack("q", result))


def _set_registers(thread: int, register_set: int, first_values: bytes) -> None:
    values = ctypes.create_string_buffer(first_values)
    vector = (ctypes.c_size_t * 2)(ctypes.addressof(values), len(first_values))
    _request(_SETREGSET, thread, register_set, ctypes.addressof(vector))


def _request(request: int, thread: int, address: int = 0, data: int = 0) -> None:
    checked(_libc.ptrace(request, thread, ctypes.c_long(address), ctypes.c_long(data)), "ptrace")
