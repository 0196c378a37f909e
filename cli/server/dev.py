"""`traforetto dev`: a controller, one worker and a hub in one process."""

import asyncio
import json
import socket
import sys
from contextlib import AsyncExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click
from pydantic import Field

from traforetto.cli.running import run_until_signalled
from traforetto.cli.server.dev_state import claimed_state_folder
from traforetto.cli.server.dev_watchdog import watchdog
from traforetto.cli.server.hub_extra import hub_is_installed, require_hub
from traforetto.cli.server.setting_flags import setting_flags
from traforetto.common.api.errors import StartupError
from traforetto.common.api.models import Virtualization
from traforetto.common.http.serving.server import listen, url_of
from traforetto.common.protocol.pools import PoolKey
from traforetto.common.settings import LogLevel, Port, UserPath, load_settings
from traforetto.common.telemetry.logs import configure_logging
from traforetto.controller.config import LiveConfig
from traforetto.controller.service import running_controller
from traforetto.controller.settings import ControllerSettings, PoolTable
from traforetto.hub.settings import GatewaySettings, HubSettings
from traforetto.worker.pool.host_resources import host_cores, offered_capacity
from traforetto.worker.pool.trial import try_driver
from traforetto.worker.service import Host, StopPolicy, opened_host, running_worker
from traforetto.worker.settings import HostSettings, WorkerSettings

LEAST_CONTAINER_CORES = 64
_MIN_MEMORY_SHARES = 8  # a sandbox of one core gets one share of the host's memory
# QEMU comes late: it may have to emulate, and it needs an image built first.
_IF_SET_UP: tuple[Virtualization, ...] = ("kubernetes",)
_BEST_FIRST: tuple[Virtualization, ...] = ("vetu", "tart", "container", "qemu")


class DevSettings(HostSettings, ControllerSettings, GatewaySettings):
    default_virtualization: Virtualization = Field(
        default_factory=lambda: _BEST_FIRST[0], description="Default: the best that works here."
    )
    log_level: LogLevel = Field("warning", description="The least level that is logged.")
    state_dir: UserPath | None = Field(
        None,
        description="Where guests, images and records live. Default: ~/.local/state/traforetto/dev-PORT.",
    )
    hub_port: Port | None = Field(
        None, description="The hub's port. Default: two above `port`, or a free one if that is taken."
    )


@click.command()
@setting_flags(DevSettings)
@click.option(
    "--no-hub", is_flag=True, help="Leave out the hub, which runs where its libraries are installed."
)
@click.option(
    "--embedded", is_flag=True, hidden=True, help="Print the URL as JSON; stop at the end of input."
)
def dev(config: Path | None, no_hub: bool, embedded: bool, **flags: str | None) -> None:
    """Run a controller, a worker and a hub on this machine. Ctrl-C stops their sandboxes, and keeps the files."""
    settings = load_settings(DevSettings, flags, config)
    configure_logging(settings.log_level)

    if settings.hub_port is not None and not no_hub:
        require_hub()
    with_hub = not no_hub and (settings.hub_port is not None or not embedded) and hub_is_installed()

    async def serve() -> None:
        async with AsyncExitStack() as stack:
            listener = stack.enter_context(listen(settings.host, settings.port))
            worker_listener = stack.enter_context(listen(settings.host, settings.port and settings.port + 1))
            hub_listener = stack.enter_context(_hub_listener(settings)) if with_hub else None
            url = url_of(settings, settings.host, listener.getsockname()[1])
            folder = await stack.enter_async_context(
                claimed_state_folder(settings.state_dir, settings.port, embedded)
            )
            worker = _worker_settings(settings, url, folder.path)
            named = "default_virtualization" in settings.model_fields_set
            host = await stack.enter_async_context(
                opened_host(worker, settings.default_virtualization if named else None)
            )
            stop_policy = StopPolicy(delete_since=datetime.now(UTC) if embedded else None)
            stack.enter_context(watchdog(worker, folder, stop_policy))
            default = (
                settings.default_virtualization if named else await _best_of(host, settings.default_image)
            )
            image = settings.default_image or host.offers[default].default_image
            sharing = _overcommit(worker) if default in ("container", "process") else None
            live = LiveConfig(
                lambda: _with_warm_default(load_settings(DevSettings, flags, config), default, image), config
            )
            await stack.enter_async_context(running_controller(live, listener, expects_old_workers=False))
            running = await stack.enter_async_context(
                running_worker(worker, host, worker_listener, stop_policy)
            )
            await _first_of(running.reporting, running.registered.wait())
            hub_url = None
            # Last, so that it ends first and can still delete its functions' sandboxes.
            if hub_listener is not None:
                from traforetto.hub.service import running_hub

                hub = _hub_settings(settings, url, folder.path / "hub", hub_listener.getsockname()[1])
                hub_url = await stack.enter_async_context(running_hub(hub, hub_listener))
            if embedded:
                click.echo(json.dumps({"url": url}))
                await _first_of(running.reporting, _end_of_input())
            else:
                click.echo(_welcome(url, hub_url, default, image, sharing, bool(settings.secrets())))
                click.echo(_about_the_end(folder.path))
                await running.reporting

    run_until_signalled(serve())


def _worker_settings(settings: DevSettings, controller_url: str, state_dir: Path) -> WorkerSettings:
    shared = {name: value for name, value in settings if name in WorkerSettings.model_fields}
    if "memory_overcommit" not in settings.model_fields_set:
        del shared["memory_overcommit"]
    return WorkerSettings(
        **shared | {"controller": controller_url, "hostname": "dev", "state_dir": state_dir}
    )


def _hub_listener(settings: DevSettings) -> socket.socket:
    if settings.hub_port is not None:
        try:
            return listen(settings.host, settings.hub_port)
        except StartupError as error:
            raise StartupError(str(error).replace("--port", "--hub-port")) from None
    with suppress(StartupError, OverflowError):
        return listen(settings.host, settings.port and settings.port + 2)
    return listen(settings.host, 0)


def _hub_settings(settings: DevSettings, controller_url: str, state_dir: Path, port: int) -> HubSettings:
    shared = {name: value for name, value in settings if name in HubSettings.model_fields}
    return HubSettings(**shared | {"controller": controller_url, "state_dir": state_dir, "port": port})


def _overcommit(worker: WorkerSettings) -> str | None:
    """Offer more than the host has, as most sandboxes on a laptop are idle. Return a line that says so."""
    if worker.cpu_cores or host_cores() >= LEAST_CONTAINER_CORES:
        return None
    shares = max(host_cores(), _MIN_MEMORY_SHARES)
    worker.cpu_cores = LEAST_CONTAINER_CORES
    worker.max_live_sandboxes = worker.max_live_sandboxes or LEAST_CONTAINER_CORES
    worker.memory_mib_per_cpu = worker.memory_mib_per_cpu or offered_capacity(worker).memory_mib // shares
    if "memory_overcommit" not in worker.model_fields_set:
        worker.memory_overcommit = LEAST_CONTAINER_CORES / shares
    return (
        f"It offers {LEAST_CONTAINER_CORES} cores, sharing this machine's {host_cores()}, "
        f"and {worker.memory_mib_per_cpu:,} MiB with each. Containers may be promised its memory "
        f"{worker.memory_overcommit:.2g} times over."
    )


async def _best_of(host: Host, image: str | None) -> Virtualization:
    """Choose the default driver. A hypervisor's tool can be there and still not boot, so it is tried first."""
    offered = [name for name in _IF_SET_UP + _BEST_FIRST if name in host.offers]
    if not offered:
        raise StartupError(
            "only the process driver is on offer; ask for it with --default-virtualization process"
        )
    for name in offered[:-1]:
        if not host.drivers[name].capabilities.own_kernel:
            return name
        tried = image or host.offers[name].default_image or ""
        skip = f"--default-virtualization {offered[offered.index(name) + 1]}"
        click.echo(f"Trying {name} with {tried}, which it may have to pull. To skip this: {skip}", err=True)
        failure = (await try_driver(name, host.drivers[name], tried)).failure
        if failure is None:
            return name
        click.echo(f"Passed over {name}: {failure}", err=True)
    return offered[-1]


def _with_warm_default(
    settings: DevSettings, default: Virtualization, image: str | None
) -> ControllerSettings:
    settings.default_virtualization = default
    if image is not None:
        table = settings.pools().get(PoolKey(default, image, 1))
        if table is None:
            settings.pool = [*settings.pool, PoolTable(image=image, min_count=1)]
        elif "min_count" not in table.model_fields_set:
            table.min_count = 1
    return settings


async def _first_of(lasting: asyncio.Task[None], other: Any) -> None:
    waiting = asyncio.ensure_future(other)
    try:
        await asyncio.wait([lasting, waiting], return_when=asyncio.FIRST_COMPLETED)
    finally:
        waiting.cancel()
    if lasting.done():
        lasting.result()


async def _end_of_input() -> None:
    reader = asyncio.StreamReader()
    await asyncio.get_running_loop().connect_read_pipe(
        lambda: asyncio.StreamReaderProtocol(reader), sys.stdin
    )
    await reader.read()


def _welcome(
    url: str, hub_url: str | None, default: str, image: str | None, sharing: str | None, production: bool
) -> str:
    curl = 'curl -sL -H "Authorization: Bearer $TOKEN"' if production else "curl -sL"
    lines = [
        f"\nTraforetto is serving at {url}, with its console at {url}/console",
        f"Sandboxes are of the kind {default!r}" + (f", from the image {image!r}." if image else "."),
    ]
    lines += [sharing] if sharing else []
    lines.append("\nCreate a sandbox and run a command (output comes back as base64):\n")
    if production:
        lines.append("  TOKEN=$(traforetto token --client-id me --reusable)")
    lines += [
        f"""  ID=$({curl} -X POST {url}/sandboxes | cut -d'"' -f4)""",
        f"""  {curl} "{url}/sandboxes/$ID/exec?wait=10" -d '{{"command": "echo hello"}}'""",
        *(_for_e2b(hub_url, production) if hub_url else ()),
    ]
    return "\n".join(lines)


def _about_the_end(state_dir: Path) -> str:
    return (
        f"\nSandboxes, saved images and volumes are kept in {click.format_filename(state_dir)}\n"
        "Ctrl-C stops the sandboxes. The next start with this folder has them, until their leases run out."
    )


def _for_e2b(hub_url: str, production: bool) -> list[str]:
    made = f"$(TRAFORETTO_HUB_URL={hub_url} traforetto keys create --client-id me --name dev)"
    return [
        f"\nThe hub's pages are at {hub_url}/ui, and `traforetto deploy FILE` hosts a script there.",
        "Point E2B's SDKs at it:\n",
        *(f"  export E2B_{name}_URL={hub_url}" for name in ("API", "SANDBOX", "VOLUME_API")),
        "  export E2B_DOMAIN=localhost",
        f"  export E2B_API_KEY={made if production else 'e2b_' + '0' * 40}",
    ]
