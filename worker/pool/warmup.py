"""Runs the operator's warmup script in a guest that is fresh from its image."""

import asyncio

from traforetto.common.api.errors import ApiError
from traforetto.common.protocol.pools import Warmup
from traforetto.warmup.scripts import STOCK_WARMUP
from traforetto.worker.egress.rules import NetworkPolicy
from traforetto.worker.exec import scripts
from traforetto.worker.pool.guest import Guest

_OUTPUT_TAIL_BYTES = 2000


class WarmupError(ApiError):
    """Callers learn that the script failed. What it printed is for the operator alone."""

    def __init__(self, what: str, output: str) -> None:
        super().__init__("warmup_failed", f"the warmup script {what}; GET /workers shows its output")
        self.for_operator = f"the warmup script {what}: {output}"


async def run_warmup(guest: Guest, warmup: Warmup) -> None:
    # The stock script needs no network, so it does not wait for the proxy.
    network: NetworkPolicy = "none" if warmup.script == STOCK_WARMUP.script else "public"
    ssh, output = guest.separate_ssh(network), b""
    try:
        await guest.set_network(network)
        channel, _ = await scripts.start_command(ssh, warmup.script, guest.env_for(network))
        channel.end_input()
        async with asyncio.timeout(warmup.timeout_seconds):
            while chunk := await channel.read():
                output = (output + chunk[1])[-_OUTPUT_TAIL_BYTES:]
    except TimeoutError:
        what = f"did not end in {warmup.timeout_seconds:g} s"
    else:
        if channel.outcome is not None and channel.outcome.code == 0:
            return await guest.set_network("none")
        what = f"exited with {channel.outcome.code}" if channel.outcome else "lost its connection"
    finally:
        ssh.close()
    raise WarmupError(what, output.decode(errors="replace").strip())
