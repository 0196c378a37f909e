"""`traforetto controller`, which runs the controller service."""

import asyncio
from functools import partial
from pathlib import Path

import click

from traforetto.cli.running import run_until_signalled
from traforetto.cli.server.setting_flags import setting_flags
from traforetto.common.http.serving.server import listen
from traforetto.common.settings import load_settings
from traforetto.common.telemetry.logs import configure_logging
from traforetto.controller.config import LiveConfig
from traforetto.controller.service import running_controller
from traforetto.controller.settings import ControllerSettings


@click.command()
@setting_flags(ControllerSettings)
def controller(config: Path | None, **flags: str | None) -> None:
    """Run the controller, which places creates and redirects the rest."""
    live = LiveConfig(partial(load_settings, ControllerSettings, flags, config), config)
    configure_logging(live.settings.log_level)

    async def serve() -> None:
        with listen(live.settings.host, live.settings.port) as listener:
            async with running_controller(live, listener):
                await asyncio.Event().wait()

    run_until_signalled(serve())
