"""Adds, lists and revokes the WireGuard peers of a worker's sandboxes."""

import asyncio
import secrets
from base64 import b64decode, b64encode
from collections import Counter
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, closing
from datetime import UTC, datetime
from importlib.util import find_spec
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from traforetto.common.api import models
from traforetto.common.api.errors import ApiError, StartupError
from traforetto.common.api.ids import new_id
from traforetto.common.tasks import Tasks
from traforetto.worker.ports.wireguard.switch import Switch
from traforetto.worker.sandboxes.lifecycle import Lifecycle
from traforetto.worker.sandboxes.sandbox import Sandbox
from traforetto.worker.settings import WorkerSettings
from traforetto.worker.storage.sandbox_records import PeerRecord

if TYPE_CHECKING:
    from traforetto.worker.ports.wireguard.tunnel import Tunnel

MAX_OF_SANDBOX = 8
MAX_OF_CLIENT = 64
_SWEEP_SECONDS = 0.5


class Peers:
    def __init__(self, settings: WorkerSettings, url: str, tasks: Tasks) -> None:
        host = urlsplit(url).hostname or ""
        self._endpoint = (
            settings.wireguard_endpoint or f"{f'[{host}]' if ':' in host else host}:{settings.wireguard_port}"
        )
        self._settings = settings
        self._tasks = tasks
        self._switch = Switch()
        self._tunnels: dict[str, Tunnel] = {}
        self._connections: Counter[str] = Counter()

    @asynccontextmanager
    async def listening(self, adopted: Iterable[Lifecycle]) -> AsyncIterator[None]:
        if (port := self._settings.wireguard_port) is None:
            yield
            return
        if find_spec("mitmproxy_rs") is None:
            raise StartupError("wireguard_port needs the extra: install traforetto[wireguard]")
        try:
            transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                lambda: self._switch, (self._settings.host, port)
            )
        except OSError as error:
            raise StartupError(
                f"cannot listen on UDP port {port}, the wireguard_port: {error.strerror}"
            ) from None
        with closing(transport):
            for lifecycle in adopted:
                for peer in lifecycle.sandbox.record.peers:
                    self._open(lifecycle, peer)
            self._tasks.keep_running("wireguard_peers", self._sweep)
            yield

    def add(self, lifecycle: Lifecycle, public_key: str) -> models.Peer:
        record = lifecycle.sandbox.record
        if self._settings.wireguard_port is None:
            raise ApiError("unsupported", "this worker has no WireGuard; its operator can set wireguard_port")
        if known := next((peer for peer in record.peers if peer.public_key == public_key), None):
            return self._describe(known)
        sandboxes = [tunnel.lifecycle.sandbox for tunnel in self._tunnels.values()]
        held = sum(one.record.client_id == record.client_id and not one.gone for one in sandboxes)
        if len(record.peers) >= MAX_OF_SANDBOX or held >= MAX_OF_CLIENT:
            limits = f"a sandbox may have {MAX_OF_SANDBOX} peers, and a client {MAX_OF_CLIENT} on one worker"
            raise ApiError("too_many_peers", f"{limits}; revoke one")
        # At random, so that one machine can have several tunnels.
        network = f"10.{200 + secrets.randbelow(40)}.{secrets.randbelow(256)}"
        host = 1 + 2 * secrets.randbelow(127)
        peer = PeerRecord(
            peer_id=new_id("peer"),
            created_at=datetime.now(UTC),
            public_key=public_key,
            worker_private_key=b64encode(X25519PrivateKey.generate().private_bytes_raw()).decode(),
            sandbox_address=f"{network}.{host}",
            address=f"{network}.{host + 1}",
        )
        lifecycle.sandbox.commit(peers=[*record.peers, peer])
        self._open(lifecycle, peer)
        return self._describe(peer)

    def of(self, sandbox: Sandbox) -> list[models.Peer]:
        is_on = self._settings.wireguard_port is not None
        return [self._describe(peer) for peer in sandbox.record.peers if is_on]

    def revoke(self, sandbox: Sandbox, peer_id: str) -> None:
        others = [peer for peer in sandbox.record.peers if peer.peer_id != peer_id]
        if len(others) == len(sandbox.record.peers):
            raise ApiError("peer_not_found", "this sandbox has no such peer")
        sandbox.commit(peers=others)
        self._close(peer_id)

    def _open(self, lifecycle: Lifecycle, peer: PeerRecord) -> None:
        from traforetto.worker.ports.wireguard.tunnel import Tunnel

        stall_seconds = self._settings.port_timeout_seconds
        self._tunnels[peer.peer_id] = Tunnel(lifecycle, peer, self._connections, self._tasks, stall_seconds)
        self._switch.add(self._tunnels[peer.peer_id], _worker_public_key(peer))

    def _close(self, peer_id: str) -> None:
        if (tunnel := self._tunnels.pop(peer_id, None)) is not None:
            self._switch.remove(tunnel)
            tunnel.close()

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_SECONDS)
            for peer_id in [name for name, tunnel in self._tunnels.items() if tunnel.lifecycle.sandbox.gone]:
                self._close(peer_id)

    def _describe(self, peer: PeerRecord) -> models.Peer:
        shown = peer.model_dump(exclude={"worker_private_key"})
        return models.Peer(**shown, worker_public_key=_worker_public_key(peer), endpoint=self._endpoint)


def _worker_public_key(peer: PeerRecord) -> str:
    key = X25519PrivateKey.from_private_bytes(b64decode(peer.worker_private_key))
    return b64encode(key.public_key().public_bytes_raw()).decode()
