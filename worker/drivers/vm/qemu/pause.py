"""The worker's end of a guest's pause, which `recipe/pause.py` waits in."""

import asyncio
import os
import socket
import time

ASK_TO_PAUSE = "traforetto.pause=1"  # for the kernel's command line; an image may ignore it
PAUSED = b"traforetto: paused"
RESUME_SOCKET = "resume"
RESUME_DEVICES = (
    *("-chardev", f"socket,id=resume,path={RESUME_SOCKET},server=on,wait=off"),
    *("-device", "virtio-serial-pci,max_ports=1", "-device", "virtconsole,chardev=resume"),
)
_SEED_BYTES = 32


async def resume(sock: socket.socket) -> None:
    """Give a paused guest its time and its randomness."""
    line = f"{time.time_ns()} {os.urandom(_SEED_BYTES).hex()}\n"
    await asyncio.get_running_loop().sock_sendall(sock, line.encode())
