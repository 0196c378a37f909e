"""The exec behind one `run_code`: it passes the code and interrupts to its context, and prints the events."""

from __future__ import annotations

import signal
import socket
import sys


def main() -> None:
    request, ending = sys.stdin.readline().encode(), b""
    with socket.socket(socket.AF_UNIX) as context:
        context.connect(sys.argv[1] + "/socket")
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        if context.recv(1):  # its turn has come
            context.sendall(request)
            signal.signal(signal.SIGINT, lambda *_: context.send(b"!"))
            while data := context.recv(1 << 16):
                sys.stdout.buffer.write(data)
                sys.stdout.buffer.flush()
                ending = (ending + data)[-100:]
    if b'{"type": "done"' not in ending:
        sys.exit("the context was closed")
