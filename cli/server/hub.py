"""`traforetto hub`, which runs the hub service."""

import asyncio
from pathlib import Path

import click

from traforetto.cli.running import run_until_signalled
from traforetto.cli.server.hub_extra import require_hub
from traforetto.cli.server.setting_flags import setting_flags
from traforetto.common.http.serving.server import listen
from traforetto.common.settings import load_settings
from traforetto.common.telemetry.logs import configure_logging
from traforetto.hub.settings import HubSettings


@click.command()
@setting_flags(HubSettings)
def hub(config: Path | None, **flags: str | None) -> None:
    """Run the hub, which keeps accounts and API keys, hosts functions and serves E2B's SDKs."""
    require_hub()
    from traforetto.hub.service import running_hub

    settings = load_settings(HubSettings, flags, config)
    configure_logging(settings.log_level)

    async def serve() -> None:
        with listen(settings.host, settings.port) as listener:
            async with running_hub(settings, listener):
                await asyncio.Event().wait()

    run_until_signalled(serve())
