"""`traforetto worker`, which runs the worker service."""

from pathlib import Path

import click

from traforetto.cli.running import run_until_signalled
from traforetto.cli.server.setting_flags import setting_flags
from traforetto.common.http.serving.server import listen
from traforetto.common.settings import load_settings
from traforetto.common.telemetry.logs import configure_logging
from traforetto.worker.service import opened_host, running_worker
from traforetto.worker.settings import WorkerSettings


@click.command()
@setting_flags(WorkerSettings)
def worker(config: Path | None, **flags: str | None) -> None:
    """Run a worker. Its sandboxes keep running when it stops."""
    settings = load_settings(WorkerSettings, flags, config)
    configure_logging(settings.log_level)

    async def serve() -> None:
        async with opened_host(settings) as host:
            with listen(settings.host, settings.port) as listener:
                async with running_worker(settings, host, listener) as running:
                    await running.reporting

    run_until_signalled(serve())
