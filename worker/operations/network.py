"""A sandbox's network policy, its preview URLs and its WireGuard peers."""

from traforetto.common.api import models
from traforetto.common.api.errors import ApiError
from traforetto.common.auth.callers import Scope
from traforetto.common.http.gate import Call
from traforetto.worker.pool.guest import check_policy
from traforetto.worker.ports.wireguard.peers import Peers
from traforetto.worker.sandboxes.registry import SandboxRegistry
from traforetto.worker.sandboxes.sandbox import Sandbox


class NetworkOperations:
    """None of these wakes a sandbox."""

    def __init__(self, sandboxes: SandboxRegistry, peers: Peers) -> None:
        self._sandboxes = sandboxes
        self._previews = sandboxes.previews
        self._peers = peers

    async def set_network(self, call: Call, request: models.NetworkRequest) -> models.Sandbox:
        sandbox = self._sandbox_of(call)
        guest = sandbox.guest
        check_policy(request.network, guest.spec.virtualization, guest.capabilities)
        async with guest.network_lock:
            # In this order, a fault halfway never leaves it more open than its record says.
            if request.network == "none":
                await guest.set_network(request.network)
            sandbox.commit(network=request.network)
            await guest.set_network(request.network)
        guest.gateway.set_policy(sandbox.record.network)
        await guest.tell_network()
        return sandbox.describe()

    async def get_network(self, call: Call) -> models.NetworkReport:
        sandbox = self._sandbox_of(call)
        refusals = sandbox.guest.gateway.refusals()
        return models.NetworkReport(network=sandbox.record.network, refusals=refusals)

    async def create_preview(self, call: Call, request: models.PreviewRequest) -> models.Preview:
        return self._previews.create(self._sandbox_of(call), request)

    async def list_previews(self, call: Call) -> models.PreviewList:
        return models.PreviewList(previews=self._previews.of(self._sandbox_of(call)))

    async def revoke_preview(self, call: Call) -> None:
        self._previews.revoke(self._sandbox_of(call), call.path["preview_id"])

    async def add_peer(self, call: Call, request: models.PeerRequest) -> models.Peer:
        if Scope.TUNNELS not in call.caller.scopes:
            raise ApiError("forbidden", f"a peer also takes the scope {Scope.TUNNELS}")
        return self._peers.add(self._sandboxes.get(call.sandbox_id), request.public_key)

    async def list_peers(self, call: Call) -> models.PeerList:
        return models.PeerList(peers=self._peers.of(self._sandbox_of(call)))

    async def revoke_peer(self, call: Call) -> None:
        self._peers.revoke(self._sandbox_of(call), call.path["peer_id"])

    def _sandbox_of(self, call: Call) -> Sandbox:
        return self._sandboxes.get(call.sandbox_id).sandbox
