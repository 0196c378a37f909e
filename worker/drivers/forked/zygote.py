"""The zygote: a preloaded process that forks an SSH server for each `container` or `process` guest.

A fork starts sooner than a new program, shares its memory, and needs no Python or sshd in the image.
The worker sends two sockets for each guest: the one to listen on, and one over which only the child
reads its plan. So this process, which every guest is a copy of, never holds anything about a guest.
A plan may also be to mount a volume, for which a new interpreter would take longer than a warm start.
"""

import asyncio
import gc
import json
import os
import signal
import socket
import sys
import tempfile
from typing import Any, NoReturn

from traforetto.worker.agent.server.accounts import GuestAccounts
from traforetto.worker.agent.server.server import accept_on, serve, without_threads
from traforetto.worker.agent.server.shells import ShellConfig
from traforetto.worker.drivers.container.first_process import enter, mounts, size_view
from traforetto.worker.host import syscalls
from traforetto.worker.ssh.asyncssh_internals import bound_forwarders
from traforetto.worker.ssh.connect import name_the_local_user, open_ssh


def main() -> None:
    requests = socket.socket(fileno=int(sys.argv[1]))
    name_the_local_user()
    bound_forwarders()
    syscalls.reuse_freed_buffers()
    asyncio.run(_rehearse())
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    syscalls.adopt_orphans()
    if sys.platform == "linux":
        size_view.host_processors()  # slow to read on a large host, so every guest inherits it
    # Frozen objects are never written to by the collector, so guests keep sharing their pages.
    gc.collect()
    gc.freeze()
    requests.sendall(b"!")
    while True:
        message, descriptors, _, _ = socket.recv_fds(requests, 1, 2)
        if not message:
            return
        if len(descriptors) == 2 and os.fork() == 0:
            requests.close()
            _become_guest(socket.socket(fileno=descriptors[0]), socket.socket(fileno=descriptors[1]))
        for descriptor in descriptors:
            os.close(descriptor)


def _become_guest(control: socket.socket, listener: socket.socket) -> NoReturn:
    def report(**fields: Any) -> None:
        control.sendall(json.dumps(fields).encode() + b"\n")

    try:
        with control.makefile("rb") as lines:
            plan = json.loads(lines.readline())
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        os.umask(0o022)
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stderr.fileno())
        if "volume" in plan:
            sys.path.clear()
            report(result=mounts.mount_volume(plan["volume"]))
            os._exit(0)
        if "shrunk" in plan:
            mounts.lower_shared_memory(**plan["shrunk"])
            report(result=None)
            os._exit(0)
        limits = accounts = on_start = network = network_failure = None
        if isolation := plan.get("container"):
            limits, view, network, network_failure = enter.enter(isolation, lambda pid: report(pid=pid))
            on_start = view.keep_fresh
            signal.signal(signal.SIGUSR1, lambda *_: view.follow_limit())
            accounts = None if isolation["scheme"] == "single" else GuestAccounts(isolation["guest_id"])
        else:
            syscalls.adopt_orphans()
            report(pid=os.getpid())
        os.setsid()
        shells = ShellConfig(plan["environment"], plan["workdir"], limits, accounts, on_start)
        sys.path.clear()
        report(ready=True, network_failure=network_failure)
        # A worker that dies before it has recorded the pid must leave no process behind.
        if control.recv(1):
            control.close()
            # Not asyncio.run, whose SIGINT handler would let a guest's `kill -INT 1` end the server.
            asyncio.new_event_loop().run_until_complete(serve(listener, shells, network))
    except Exception as error:
        report(error=str(error) or type(error).__name__)
    finally:
        os._exit(0)


async def _rehearse() -> None:
    """Use every feature once. Past its new root, a guest's server can import nothing."""
    without_threads()
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"{folder}/ssh")
        sock = socket.socket(socket.AF_UNIX)
        async with await accept_on(listener, ShellConfig({"PATH": os.defpath}, "/")):
            sock.connect(f"{folder}/ssh")
            async with await open_ssh(sock, "guest", known_hosts=None) as connection:
                await connection.run("read line; echo $line", input=b"hello\n")
    "127.0.0.1".encode("idna")


if __name__ == "__main__":
    main()
