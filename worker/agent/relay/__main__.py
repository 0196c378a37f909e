"""Starts the relay at a VM's boot, as root, given its interface. It returns once programs can use the network."""

import os
import select
import socket
import sys

from . import netlink, plan
from .sockets import Sockets


def main(interface: str) -> None:
    sockets = Sockets()
    netlink.redirect(netlink.rules_for(socket.if_nametoindex(interface)))
    with open("/etc/resolv.conf", "w") as file:
        file.write(plan.RESOLV_CONF)
    if os.fork():
        os._exit(0)
    os.setsid()
    with open("/proc/self/oom_score_adj", "w") as file:
        file.write("-1000")
    # Loading asyncio takes seconds under emulation, which a guest that uses no network is spared.
    select.select(sockets.all(), [], [])
    import asyncio

    from .relay import Relay

    async def serve() -> None:
        Relay(sockets)
        await asyncio.Event().wait()

    asyncio.run(serve())


if __name__ == "__main__":
    main(*sys.argv[1:])
