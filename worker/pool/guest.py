"""One guest as the worker holds it: its driver, its SSH connections, its disk account and its network."""

import asyncio
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from traforetto.common.api.errors import ApiError
from traforetto.common.api.limits import MIB
from traforetto.common.api.storage import ImageConfig
from traforetto.common.fairness.budgets import ClientBudget
from traforetto.common.protocol.capacity import Usage
from traforetto.common.tasks import Tasks
from traforetto.worker.capabilities import Capabilities
from traforetto.worker.drivers.base import Driver, GuestSpec, Hibernation
from traforetto.worker.drivers.steps import driver_step
from traforetto.worker.egress.gateway import EgressGateway
from traforetto.worker.egress.proxy import PROXY_ENV, EgressProxy
from traforetto.worker.egress.rules import NetworkPolicy
from traforetto.worker.exec.commands.command import supervisor_for
from traforetto.worker.host.disk_image import MountedImage
from traforetto.worker.ssh.pool import SshPool
from traforetto.worker.storage.disk import DiskAccount
from traforetto.worker.storage.volumes import LocalVolume

_SET_NETWORK_SECONDS = 30


def check_policy(network: NetworkPolicy, virtualization: str, capabilities: Capabilities) -> None:
    if not capabilities.takes_network_policy:
        others = "container, qemu and cloud-hypervisor can"
        raise ApiError("unsupported", f"network: {virtualization} cannot enforce a policy; {others}")
    if capabilities.can_set_network and not isinstance(network, str):
        raise ApiError(
            "unsupported", f"network: {virtualization} can enforce none and public, but no list of hosts"
        )


@dataclass(eq=False, repr=False)
class Guest:
    spec: GuestSpec
    usage: Usage
    driver: Driver
    disk: DiskAccount
    _egress: EgressProxy
    _keepalive_seconds: float
    _tasks: Tasks

    def __post_init__(self) -> None:
        self.write_limit_lock = asyncio.Lock()
        self.network_lock = asyncio.Lock()
        self.volumes: set[LocalVolume] = set()  # those that it can write to
        self.capabilities = self.driver.capabilities
        self.gateway = self._egress.new_gateway()
        self.ssh = self._ssh_through(self.gateway)
        self.supervisor = supervisor_for(self.ssh, self._tasks)

    @property
    def disk_image(self) -> MountedImage | None:
        return self.driver.disk_image(self.spec.guest_id)

    def lease_to(self, budget: ClientBudget, network: NetworkPolicy) -> None:
        """Give the guest to a client, once. Until then it reaches no network."""
        self.ssh.budget = budget
        self.disk.give_to(budget.client_id)
        self.gateway.set_policy(network)

    def image_config(self) -> ImageConfig:
        if self.spec.saved is not None:
            return self.spec.saved.config
        return self.driver.image_config(self.spec)

    async def mount(self, volume: LocalVolume, path: str, read_only: bool) -> None:
        if self.spec.claims:
            return
        self.ssh.drop_waiting_shell()  # it may stand in the folder that is covered
        await self.driver.mount(self.spec, volume.source, path, read_only)

    async def tell_network(self) -> None:
        """Tell the guest's relay of its network policy. A guest that is not connected is told when it is."""
        if self.capabilities.proxies_network and self.ssh.connected:
            await self.gateway.tell_guest(await self.ssh.primary())

    async def set_network(self, network: NetworkPolicy) -> None:
        """Have the driver apply the policy, for a guest whose traffic does not go through the worker."""
        if self.capabilities.can_set_network:
            is_open = network in ("public", "unrestricted")
            async with driver_step("set the guest's network", _SET_NETWORK_SECONDS):
                await self.driver.set_network(self.spec, "public" if is_open else "none")

    def separate_ssh(self, network: NetworkPolicy) -> SshPool:
        """Separate SSH connections, with a network policy of their own that ends with them."""
        if network == "none":
            return self._ssh_through(None)
        gateway = self._egress.new_gateway()
        gateway.set_policy(network)
        return self._ssh_through(gateway)

    def env_for(self, network: NetworkPolicy) -> Mapping[str, str]:
        return PROXY_ENV if self.capabilities.proxies_network and network != "none" else {}

    def usage_at_rest(self, kept: Hibernation) -> Usage:
        """What the guest counts for while it hibernates: the memory that it holds, up to that of a running one."""
        if not kept.holds_memory:
            return Usage()
        held_mib = self.usage.memory_mib if kept.held_bytes is None else math.ceil(kept.held_bytes / MIB)
        return Usage(memory_mib=min(held_mib, self.usage.memory_mib))

    def _ssh_through(self, gateway: EgressGateway | None) -> SshPool:
        attach = None
        if gateway and self.capabilities.proxies_network:
            attach = partial(self._egress.attach, gateway)
        return SshPool(
            partial(self.driver.connect, self.spec), self.capabilities, self._keepalive_seconds, attach
        )
