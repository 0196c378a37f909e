"""Boots one guest, runs a command in it and removes it, so that `doctor` and `dev` can test a driver."""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import dataclass

from traforetto.common.api.errors import ApiError
from traforetto.common.api.ids import new_id
from traforetto.common.api.models import Virtualization
from traforetto.common.tasks import Tasks
from traforetto.worker.drivers.base import Driver, GuestSpec
from traforetto.worker.drivers.steps import driver_step
from traforetto.worker.errors import DriverError
from traforetto.worker.exec import scripts
from traforetto.worker.exec.commands.command import Command, supervisor_for
from traforetto.worker.exec.commands.supervisor import LaunchSpec
from traforetto.worker.ssh.pool import SshPool

_PULL_SECONDS = 3600
_STEP_SECONDS = 600
_KEEPALIVE_SECONDS = 10
_MEMORY_MIB = 1024


@dataclass(frozen=True)
class TrialStep:
    name: str
    seconds: float
    error: str | None = None


@dataclass(frozen=True)
class Trial:
    steps: list[TrialStep]
    warnings: list[str]

    @property
    def failure(self) -> str | None:
        return next((step.error for step in self.steps if step.error), None)


async def try_driver(name: Virtualization, driver: Driver, image: str) -> Trial:
    trial, guest_id = Trial([], []), new_id("trial").lower()

    @asynccontextmanager
    async def step(label: str, doing: str, seconds: float = _STEP_SECONDS) -> AsyncIterator[None]:
        began = time.monotonic()
        try:
            async with driver_step(doing, seconds):
                yield
        except ApiError as error:
            trial.steps.append(TrialStep(label, time.monotonic() - began, error.message))
            raise
        trial.steps.append(TrialStep(label, time.monotonic() - began))

    with suppress(ApiError):
        async with step("fetch", "fetch the image", _PULL_SECONDS):
            version = await driver.resolve(image)
        spec = GuestSpec(
            guest_id=guest_id,
            virtualization=name,
            image=image,
            image_version=version,
            cpu=1,
            memory_mib=_MEMORY_MIB,
        )
        try:
            async with step("boot", "start the guest"):
                await driver.start(spec)
            async with step("command", "run a command"):
                trial.warnings.extend(await _run_command(driver, spec))
        finally:
            async with step("remove", "remove the guest"):
                await driver.destroy(guest_id)
    return trial


async def _run_command(driver: Driver, spec: GuestSpec) -> list[str]:
    """Run `echo`, and return warnings about what in this image would end with a dropped connection."""
    tasks, output = Tasks(), b""
    try:
        with closing(SshPool(lambda: driver.connect(spec), driver.capabilities, _KEEPALIVE_SECONDS)) as ssh:
            supervisor = supervisor_for(ssh, tasks)
            launch = LaunchSpec(scripts.command_script("echo ready", {}, None))
            command = Command(supervisor)
            await command.start(new_id("trial"), launch, lambda: None)
            while len(output) < 1000 and (chunk := await command.read()):
                output += chunk[1] if chunk[0] == "stdout" else b""
            if output != b"ready\n":
                raise DriverError(f"`echo ready` printed {output[:100]!r}")
            if command.handle is None:
                return [
                    "its commands end with their connection: the image lacks setsid, mkfifo, dd or a /tmp"
                ]
            if not await supervisor.supports_terminals():
                return ["its terminals end with their connection: the image lacks util-linux's script"]
            return []
    finally:
        await tasks.close()
