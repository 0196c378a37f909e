"""Follows a main process that was started under state format 1, and so writes to a file in its guest."""

import asyncio
import re
from collections.abc import Callable
from contextlib import closing, suppress

from traforetto.common.api.errors import ApiError
from traforetto.worker.exec import scripts
from traforetto.worker.ssh.pool import SshPool

_FIND_LOG = 'log=${TMPDIR:-/var/tmp}; [ -w "$log" ] || log=/tmp; log=$log/.traforetto-main.log'
_TRAILER = re.compile(rb"\0traforetto exit (\d{1,3})\0")
_TRAILER_BYTES = 21


async def copy_old_log(ssh: SshPool, offset: int, store: Callable[[bytes], None]) -> int:
    """Gives its exit code."""
    while True:
        # Standard input closes with the channel, which is how `tail` comes to an end.
        script = f'{_FIND_LOG}\nsay ok\ntail -c +{offset + 1} -f "$log" &\nread -r _; kill $!'
        pending = b""
        with suppress(ApiError), closing((await scripts.start_script(ssh, script)).channel) as channel:
            while chunk := await channel.read():
                pending += chunk[1] if chunk[0] == "stdout" else b""
                trailer = _TRAILER.search(pending)
                # What may be the start of the trailer waits for the next piece.
                held = pending.find(b"\0", -_TRAILER_BYTES)
                if end := trailer.start() if trailer else held if held >= 0 else len(pending):
                    store(pending[:end])
                if trailer:
                    return int(trailer[1])
                offset, pending = offset + end, pending[end:]
        await asyncio.sleep(1)
