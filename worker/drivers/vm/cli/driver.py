"""The base class of the `vetu` and `tart` drivers: clones an image, runs it with the tool, and gives it keys."""

import asyncio
import ipaddress
import platform
import re
import sys
import time
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeVar

import asyncssh
import structlog
from asyncssh import SSHClientConnection

from traforetto.common.backoff import backoff_seconds
from traforetto.worker.drivers import base
from traforetto.worker.drivers.base import Driver, GuestDiskUsage, GuestSpec, Probe
from traforetto.worker.drivers.private_networks import closed_networks, host_addresses
from traforetto.worker.drivers.vm.cli import login
from traforetto.worker.drivers.vm.cli.images import TRANSFER_SECONDS, VM_PREFIX, VmCliImages
from traforetto.worker.drivers.vm.cli.machine import CliMachine, LoginRecord
from traforetto.worker.drivers.vm.cli.tool import Tool, ToolError, home_of, printable_tail
from traforetto.worker.drivers.vm.settings import VmCliSettings, VmImageTable
from traforetto.worker.errors import DriverError, UnsatisfiableError
from traforetto.worker.host.durable import sync_folder
from traforetto.worker.host.trees import file_bytes, remove_tree

log = structlog.get_logger()
T = TypeVar("T")

# The plain name is for arm64 alone. On a Mac it is right even where Python runs translated.
_FOR_X86 = sys.platform == "linux" and platform.machine() == "x86_64"
DEFAULT_IMAGE = f"ghcr.io/cirruslabs/ubuntu{'-amd64' if _FOR_X86 else ''}:latest"
_PROBE_SECONDS = 20
_STOP_SECONDS = 10
_DENIED_SECONDS = 30  # a booting guest may turn everyone away for a while
_OWN_NETWORK_FLAGS = ("--net-host", "--net-bridged")
_EVERY_ADDRESS = ipaddress.IPv4Network("0.0.0.0/0")
_TOO_SMALL = re.compile(r"should have (.{1,80} at minimum)")


class VmCliDriver(Driver):
    hypervisor: str
    set_flags: Sequence[str] = ()

    def __init__(
        self, tool: Tool, run_flags: Sequence[str], settings: VmCliSettings, folder: Path, instance_id: str
    ) -> None:
        self.tool = tool
        self.run_flags = run_flags  # the operator's
        self.settings = settings
        self._guests_folder = folder / "guests"
        self._prefix = f"{VM_PREFIX}{instance_id}-"
        self._images = VmCliImages(tool, settings, self.local_names)
        self._machines: dict[str, CliMachine] = {}

    @property
    def filters_network(self) -> bool:
        """True unless the operator has allowed every address, or chosen another kind of network."""
        chose_network = any(flag.partition("=")[0] in _OWN_NETWORK_FLAGS for flag in self.run_flags)
        return not chose_network and _EVERY_ADDRESS not in self.settings.vm_allowed_networks

    def closed_networks(self) -> Sequence[ipaddress.IPv4Network]:
        return closed_networks(self.settings.vm_allowed_networks, host_addresses())

    @abstractmethod
    async def isolation_obstacle(self) -> Probe | None:
        """Why guests could not be isolated here, though the tool itself works."""

    @abstractmethod
    def obstacle(self, program: str | None) -> Probe | None:
        """What this host lacks. `program` is None if the tool is not installed."""

    def warnings(self) -> Sequence[str]:
        """What may keep a guest from booting, and only the operator can mend."""
        return ()

    @abstractmethod
    async def local_names(self) -> set[str]:
        """Every local VM, whoever owns it."""

    @abstractmethod
    async def launch(self, machine: CliMachine) -> None:
        """Begin the tool's `run`."""

    def network_prefix(self, machine: CliMachine) -> Sequence[str]:
        """The prefix for a command that has to see the guest's network."""
        return ()

    def sockets_for(self, machine: CliMachine) -> login.NewSocket:
        return login.host_socket

    async def probe(self) -> Probe:
        program, name = self.tool.find(), self.tool.name
        if program is None and self.tool.wanted != name:
            return Probe(False, f"there is no program {self.tool.wanted}", f"correct or unset {name}_path")
        try:
            if obstacle := self.obstacle(program):
                return obstacle
            async with asyncio.timeout(_PROBE_SECONDS):
                await self.local_names()
                if obstacle := await self.isolation_obstacle():
                    return obstacle
        except (DriverError, OSError) as error:
            reason = str(error) or f"`{name} list` did not end in {_PROBE_SECONDS} s"
            return Probe(
                False, reason, f"run `{program} list` as the worker's user, and mend what it reports"
            )
        unfiltered = "its network filter is off, so guests reach this host and its private networks"
        return Probe(
            True,
            f"{self.hypervisor} virtual machines, by {program}",
            warnings=(
                "it enforces no network policy, so creates that name one are refused",
                *([] if self.filters_network else [unfiltered]),
                *self.warnings(),
            ),
            default_image=DEFAULT_IMAGE,
        )

    async def resolve(self, image: str, permit: base.PullPermit = base.unlimited_pull) -> str:
        return await self._images.resolve(image, permit)

    async def stored(self, guest_id: str) -> GuestDiskUsage:
        """Only the guest's own folder counts, since the tool keeps disks and images in a home of its own."""
        return GuestDiskUsage(file_bytes((self._guests_folder / guest_id).glob("*")))

    async def start(self, spec: GuestSpec) -> None:
        machine = self.machine(spec.guest_id)
        if machine.login_record() is not None:
            await self.halt(machine)
            await self.boot(machine)
            return
        if machine.folder.exists():
            await self._remove_vm(machine)
        machine.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        source = await self._images.version_to_clone(spec.image, spec.image_version)
        clone = ("clone", *self._images.registry_flags(spec.image), source, machine.name)
        await self.tool.run(*clone, seconds=TRANSFER_SECONDS, pid_file=machine.step)
        size = ("--cpu", str(spec.cpu), "--memory", str(spec.memory_mib))
        try:
            await self.tool.run("set", *size, *self.set_flags, machine.name, pid_file=machine.step)
        except ToolError as error:
            if least := _TOO_SMALL.search(str(error)):
                raise UnsatisfiableError(
                    f"{spec.image} needs {least[1]}; raise cpu, which memory comes with"
                ) from None
            raise
        await self.launch(machine)
        record = await self._install_keys(machine, self.settings.vm_image_table(spec.image))
        # A guest's fsync reaches its disk's file, but neither tool syncs the rest of a clone.
        if (clone_folder := home_of(self.tool.name) / "vms" / machine.name).is_dir():
            await sync_folder(clone_folder)
        await machine.save(record)

    async def connect(self, spec: GuestSpec) -> SSHClientConnection:
        machine = self.machine(spec.guest_id)
        if not machine.running or (record := machine.login_record()) is None:
            raise DriverError("its VM is not running")
        return await login.with_key(record, self.sockets_for(machine))

    async def stop(self, spec: GuestSpec) -> None:
        await self.halt(self.machine(spec.guest_id))

    async def destroy(self, guest_id: str) -> None:
        machine = self.machine(guest_id)
        await self._remove_vm(machine)
        await remove_tree(machine.folder)
        self._machines.pop(guest_id, None)

    async def close(self) -> None:
        await self._images.close()

    def machine(self, guest_id: str) -> CliMachine:
        if guest_id not in self._machines:
            self._machines[guest_id] = CliMachine(self._prefix + guest_id, self._guests_folder / guest_id)
        return self._machines[guest_id]

    async def boot(self, machine: CliMachine) -> None:
        """Run a VM that has its keys, and wait until they work."""
        if (record := machine.login_record()) is None:
            raise DriverError(f"its keys are missing from {machine.folder}")

        async def log_in(address: str) -> None:
            record.address = address
            (await login.with_key(record, self.sockets_for(machine))).abort()

        if not machine.running:
            await self.launch(machine)
        await self._retry_login(machine, log_in, "its key; it may have changed its sshd_config")
        await machine.save(record)

    async def halt(self, machine: CliMachine) -> None:
        await machine.end_step()
        try:
            # It fails for a VM that is not running, and it may hang. Either way the kill settles it.
            with suppress(DriverError):
                seconds = min(_STOP_SECONDS + 5, self.tool.command_seconds)
                await self.tool.run("stop", "--timeout", str(_STOP_SECONDS), machine.name, seconds=seconds)
        finally:
            await machine.end_run()

    async def _try_as_root(self, spec: GuestSpec, script: str, doing: str) -> None:
        """Run a script in the guest, and only log a failure: one that has broken its sudo is still worth keeping."""
        try:
            connection = await self.connect(spec)
            try:
                await login.as_root(connection, script.format(now=datetime.now(UTC)), doing)
            finally:
                connection.abort()
        except (DriverError, asyncssh.Error, OSError) as error:
            log.warning("guest_step_skipped", guest_id=spec.guest_id, step=doing, reason=str(error)[:500])

    async def _remove_vm(self, machine: CliMachine) -> None:
        await self.halt(machine)
        try:
            await self.tool.run("delete", machine.name)
        except ToolError:
            if machine.name in await self.local_names():
                raise

    async def _install_keys(self, machine: CliMachine, table: VmImageTable) -> LoginRecord:
        new_socket = self.sockets_for(machine)

        async def log_in(address: str) -> tuple[str, SSHClientConnection]:
            return address, await login.with_password(address, table, new_socket)

        async def refuses_password(address: str) -> bool:
            # The new host key comes with the new configuration, so the password is tried against that.
            (await login.with_key(record, new_socket)).abort()
            try:
                (await login.with_password(address, table, new_socket)).abort()
            except asyncssh.PermissionDenied:
                return True
            return False

        password = f"the password of {table.ssh_user}; set ssh_user and ssh_password in a [[vm_image]] table"
        address, connection = await self._retry_login(machine, log_in, password)
        try:
            record = await login.install_keys(connection, address, table)
        finally:
            connection.abort()
        key = "its new key; see the image's sshd_config"
        if not await self._retry_login(machine, refuses_password, key, address):
            raise DriverError(
                "the guest still accepts the image's password; "
                "remove the Match block that allows it from the image's sshd_config"
            )
        return record

    async def _retry_login(
        self,
        machine: CliMachine,
        attempt: Callable[[str], Awaitable[T]],
        credential: str,
        address: str | None = None,
    ) -> T:
        """Repeat a login until it works. The address is asked for each time, since the first may be a past boot's."""
        seconds = self.settings.vm_ssh_timeout_seconds
        deadline, failures = time.monotonic() + seconds, 0
        while True:
            failures += 1
            pause = backoff_seconds(failures, first=0.05, longest=0.5)
            try:
                return await attempt(address or await self._address_of(machine))
            except asyncssh.PermissionDenied:
                deadline, pause = min(deadline, time.monotonic() + _DENIED_SECONDS), 2
                failure = f"the guest refused {credential}"
            except (ToolError, asyncssh.Error, OSError) as error:
                failure = f"the guest took no login in {seconds:g} s: {printable_tail(str(error).encode())}"
            if not machine.running:
                raise DriverError(
                    f"`{self.tool.name} run` ended: {machine.console_tail() or 'it said nothing'}"
                )
            if time.monotonic() > deadline:
                raise DriverError(failure)
            await asyncio.sleep(pause)

    async def _address_of(self, machine: CliMachine) -> str:
        # `--wait` looks only once a second, and would not notice a VM that has ended.
        prefix = self.network_prefix(machine)
        output = await self.tool.run("ip", machine.name, pid_file=machine.step, prefix=prefix)
        try:
            return str(ipaddress.ip_address(output))
        except ValueError:
            raise DriverError(f"`{self.tool.name} ip` gave no address: {output[:200]!r}") from None

    async def list(self) -> dict[str, bool]:
        guest_ids = {folder.name for folder in self._guests_folder.glob("*")}
        if self.tool.find() is not None:
            own = re.compile(re.escape(self._prefix) + r"(\w+)")
            guest_ids |= {match[1] for name in await self.local_names() if (match := own.fullmatch(name))}
        return {
            guest_id: CliMachine(self._prefix + guest_id, self._guests_folder / guest_id).running
            for guest_id in guest_ids
        }
