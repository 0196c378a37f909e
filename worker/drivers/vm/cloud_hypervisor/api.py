"""A client of Cloud Hypervisor's REST API, which each guest's process serves on a Unix socket."""

import asyncio
import json
import socket
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import h11

from traforetto.common.api import limits
from traforetto.worker.errors import DriverError
from traforetto.worker.host.unix_sockets import connect_to

_RESPONSE_SECONDS = 60


class CloudHypervisorApi:
    def __init__(self, path: Path) -> None:
        self.path = path

    async def ping(self) -> None:
        await self._call("GET", "vmm.ping")

    async def is_paused(self) -> bool:
        match _parse(await self._call("GET", "vm.info")):
            case {"state": state}:
                return bool(state == "Paused")
        raise DriverError("Cloud Hypervisor's answer to vm.info has no state")

    async def put(self, name: str, body: Mapping[str, Any] | None = None) -> None:
        await self._call("PUT", name, json.dumps(body).encode() if body else b"")

    async def _call(self, method: str, name: str, body: bytes = b"") -> bytes:
        try:
            async with asyncio.timeout(_RESPONSE_SECONDS):
                with await connect_to(self.path) as sock:
                    status, response = await _exchange(sock, method, f"/api/v1/{name}", body)
        except TimeoutError:
            raise DriverError(f"Cloud Hypervisor did not answer {name} in {_RESPONSE_SECONDS} s") from None
        except (OSError, h11.ProtocolError):
            raise DriverError(f"Cloud Hypervisor ended before it answered {name}") from None
        if status >= 300:
            causes = _parse(response)  # the outermost first
            message = ": ".join(map(str, causes)) if isinstance(causes, list) else f"status {status}"
            raise DriverError(f"Cloud Hypervisor refused {name}: {message[-500:]}")
        return response


async def _exchange(sock: socket.socket, method: str, target: str, body: bytes) -> tuple[int, bytes]:
    loop, http = asyncio.get_running_loop(), h11.Connection(h11.CLIENT)
    headers = [("Host", "localhost")]
    if body:
        headers += [("Content-Type", "application/json"), ("Content-Length", str(len(body)))]
    head = http.send(h11.Request(method=method, target=target, headers=headers)) or b""
    await loop.sock_sendall(sock, head + body)
    status, response = 0, b""
    while len(response) < limits.MIB:
        event = http.next_event()
        if event is h11.NEED_DATA:
            http.receive_data(await loop.sock_recv(sock, 64 * limits.KIB))
        elif isinstance(event, h11.Response):
            status = event.status_code
        elif isinstance(event, h11.Data):
            response += event.data
        elif isinstance(event, h11.EndOfMessage):
            return status, response
        else:
            break
    raise ConnectionError


def _parse(response: bytes) -> Any:
    with suppress(ValueError):
        return json.loads(response)
    return None
