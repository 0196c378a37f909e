"""A program that makes a container's writes fail with ENOSPC past its disk limit: `SERVER_PID DISK [VOLUME...]`.

A folder has no size of its own, and no call lets an ordinary user give it one. So while a guest's folder, or that of
one of its volumes, is over its limit, this traces the guest's processes and answers in the kernel's place. It costs
nothing at other times, and the kernel lets the processes go when it ends. An rlimit would hit every file system, and
a permanent filter would slow every write.

`DISK` is 1 if the guest's own files are over their limit. Each `VOLUME` is the end of a full volume's path.
It prints a line once it is in force. SIGTERM ends it. SIGUSR1 says that the full folders have grown all the same.
"""

import errno
import fcntl
import os
import signal
import sys
from contextlib import suppress
from itertools import count

from traforetto.worker.drivers.container.programs import ptrace
from traforetto.worker.drivers.container.programs.write_calls import FullMounts
from traforetto.worker.host import syscalls as linux
from traforetto.worker.host.descriptors import opened

_NS_GET_PARENT = 0xB702
_PR_SET_PDEATHSIG = 1
_IO_SUBMIT = {"x86_64": 209, "aarch64": 2}
_STOPPING = (signal.SIGSTOP, signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU)
_CONTROL_SIGNALS = {signal.SIGTERM, signal.SIGUSR1}
_EVENTS_BETWEEN_SIGNALS = 256
_ATTACH_ROUNDS = 20


class _Guard:
    def __init__(self, server: int, proc: int, full: FullMounts) -> None:
        self._server = server
        self._proc = proc
        self._full = full
        self._namespace = self._namespace_of(server)
        self._io_submit = _IO_SUBMIT[os.uname().machine]
        self._refused: set[int] = set()  # threads whose call was skipped, and has yet to get its error
        self._asynchronous: set[int] = set()  # threads that have used the kernel's asynchronous I/O
        self._overruns = 0

    def attach(self) -> None:
        """Trace all of the guest's threads, the server first so that no new command is missed."""
        ptrace.seize(self._server)
        tried = {self._server}
        for _ in range(_ATTACH_ROUNDS):
            if not (new := {one for pid in self._commands() for one in self._threads_of(pid)} - tried):
                break
            for thread in new:
                with suppress(OSError):  # it has ended, or is traced already
                    ptrace.seize(thread)
            tried |= new

    def run(self) -> None:
        ending = False
        for events in count():
            if ending and not self._refused:
                return
            thread, status = os.waitpid(-1, os.WNOHANG | ptrace.WAIT_ALL)
            if thread:
                with suppress(ProcessLookupError):  # it was killed meanwhile
                    self._handle(thread, status)
                if events % _EVENTS_BETWEEN_SIGNALS or not signal.sigpending() & _CONTROL_SIGNALS:
                    continue
            received = signal.sigwait(_CONTROL_SIGNALS if thread else {*_CONTROL_SIGNALS, signal.SIGCHLD})
            ending |= received == signal.SIGTERM
            if received == signal.SIGUSR1:
                self._end_unchecked_writers()

    def _handle(self, thread: int, status: int) -> None:
        if not os.WIFSTOPPED(status):
            self._refused.discard(thread)
            self._asynchronous.discard(thread)
            return
        number, event = os.WSTOPSIG(status), status >> 16
        if event == ptrace.EVENT_STOP and number in _STOPPING:
            ptrace.leave_stopped(thread)
            return
        if number == ptrace.SYSCALL_STOP:
            self._at_syscall(thread)
        passed_on = 0 if event or number == ptrace.SYSCALL_STOP else number
        ptrace.resume(thread, passed_on, to_next_syscall=thread != self._server)

    def _at_syscall(self, thread: int) -> None:
        if thread in self._refused:
            self._refused.remove(thread)
            ptrace.set_result(thread, -errno.ENOSPC)
        elif (call := ptrace.entered_syscall(thread)) is not None:
            if call.number == self._io_submit:
                self._asynchronous.add(thread)
            elif self._full.needs_space(thread, call):
                ptrace.skip_syscall(thread)
                self._refused.add(thread)

    def _end_unchecked_writers(self) -> None:
        """Kill the processes whose writes cannot be refused, as a full disk kills one that writes through a mapping.

        If that is not enough, the guest is evading the guard on purpose, and all its commands end.
        """
        self._overruns += 1
        for pid in self._commands():
            with suppress(OSError):
                if self._overruns > 2 or self._writes_unchecked(pid):
                    os.kill(pid, signal.SIGKILL)

    def _writes_unchecked(self, pid: int) -> bool:
        if f"TracerPid:\t{os.getpid()}\n".encode() not in self._full.read(f"{pid}/status"):
            return True
        if self._asynchronous.intersection(self._threads_of(pid)):
            return True
        for line in self._full.read(f"{pid}/maps").splitlines():
            _, rights, *_, path = line.split(maxsplit=5)
            with suppress(OSError):
                shared_file = rights[1:2] + rights[3:] == b"ws" and path.startswith(b"/")
                if shared_file and os.path.dirname(path) != b"/" and self._full.has(os.path.dirname(path)):
                    return True
        return False

    def _commands(self) -> list[int]:
        """Every process of the guest but its server."""
        pids = (int(name) for name in self._listing(".") if name.isdigit())
        return [pid for pid in pids if pid != self._server and self._namespace_of(pid) == self._namespace]

    def _threads_of(self, pid: int) -> list[int]:
        return [int(name) for name in self._listing(f"{pid}/task")]

    def _namespace_of(self, pid: int) -> str | None:
        with suppress(OSError):
            return os.readlink(f"{pid}/ns/pid", dir_fd=self._proc)
        return None

    def _listing(self, path: str) -> list[str]:
        with suppress(OSError), opened(path, dir_fd=self._proc) as folder:
            return os.listdir(folder)
        return []


def _full_mount_ids(server: int, disk: bool, volumes: tuple[str, ...]) -> set[int]:
    with open(f"/proc/{server}/mountinfo", errors="surrogateescape") as lines:
        mounts = [line.split() for line in lines]
    return {
        int(fields[0])
        for fields in mounts
        if fields[3].endswith(volumes) or (disk and fields[fields.index("-") + 1] == "overlay")
    }


def _join_outermost_user_namespace(server: int) -> None:
    """Join the user namespace that an ordinary user made for its guests. Only there has it rights over them."""
    namespace, own = os.open(f"/proc/{server}/ns/user", os.O_RDONLY), os.stat("/proc/self/ns/user")
    while not os.path.samestat(os.fstat(parent := fcntl.ioctl(namespace, _NS_GET_PARENT)), own):
        namespace = parent
    linux.join_namespace(namespace)


def main(server: int, disk: bool, volumes: tuple[str, ...]) -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, {*_CONTROL_SIGNALS, signal.SIGCHLD})
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    proc, mounts = os.open("/proc", os.O_PATH), os.open(f"/proc/{server}/ns/mnt", os.O_RDONLY)
    if os.path.samestat(os.stat(f"/proc/{server}/ns/pid"), os.stat("/proc/self/ns/pid")):
        raise OSError("the guest has ended, and its number is another process's")
    guard = _Guard(server, proc, FullMounts(proc, _full_mount_ids(server, disk, volumes)))
    if os.geteuid() != 0:
        _join_outermost_user_namespace(server)
    linux.prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
    sys.path.clear()  # from here on, every file is the guest's
    linux.join_namespace(mounts)
    guard.attach()
    print("in force", flush=True)
    with suppress(ChildProcessError):  # the guest has ended
        guard.run()


if __name__ == "__main__":
    try:
        main(int(sys.argv[1]), sys.argv[2] == "1", tuple(sys.argv[3:]))
    except OSError as failure:
        os.write(2, f"{failure}\n".encode())
    finally:
        os._exit(0)  # a traceback would read the guest's files as its source
