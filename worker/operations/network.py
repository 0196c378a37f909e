"""A sandbox's way out, and the addresses that lead into it."""

from traforetto.common import models
from traforetto.common.errors import ApiError
from traforetto.common.gate import Call
from traforetto.worker.sandboxes.previews import Previews
from traforetto.worker.sandboxes.registry import Sandboxes
from traforetto.worker.sandboxes.sandbox import Sandbox


class NetworkOperations:
    """None of these wakes a sandbox."""

    def __init__(self, sandboxes: Sandboxes, previews: Previews) -> None:
        self._sandboxes = sandboxes
        self._previews = previews

    async def set_network(self, call: Call, request: models.NetworkRequest) -> models.Sandbox:
        sandbox = self._sandbox_of(call)
        if not sandbox.guest.driver.traits.enforces_network:
            name = sandbox.guest.spec.virtualization
            raise ApiError("unsupported", f"network: {name} cannot enforce a policy; container and qemu can")
        sandbox.commit(network=request.network)
        sandbox.guest.gateway.set_policy(request.network)
        await sandbox.guest.tell_network()
        return sandbox.describe()

    async def get_network(self, call: Call) -> models.NetworkReport:
        sandbox = self._sandbox_of(call)
        refusals = sandbox.guest.gateway.refusals.newest_first()
        return models.NetworkReport(network=sandbox.record.network, refusals=refusals)

    async def create_preview(self, call: Call, request: models.PreviewRequest) -> models.Preview:
        return self._previews.create(self._sandbox_of(call), request)

    async def list_previews(self, call: Call) -> models.PreviewList:
        return models.PreviewList(previews=self._previews.of(self._sandbox_of(call)))

    async def revoke_preview(self, call: Call) -> None:
        self._previews.revoke(self._sandbox_of(call), call.path["preview_id"])

    def _sandbox_of(self, call: Call) -> Sandbox:
        return self._sandboxes.get(call.sandbox_id).sandbox
