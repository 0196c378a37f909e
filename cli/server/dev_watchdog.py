"""The process that stops the sandboxes of a `dev` that was killed or has crashed.

Guests outlive their worker by design, so something else has to end them. The watchdog waits as a bare shell, in a
session of its own, on a pipe from `dev`. If that closes with no word of a clean end, it runs this module.
"""

import asyncio
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import uvloop
from pydantic import BaseModel

from traforetto.cli.server.dev_state import StateFolder, remove_temporary_folder
from traforetto.common.api.errors import StartupError
from traforetto.common.telemetry.logs import configure_logging
from traforetto.worker.service import StopPolicy, stop_abandoned_sandboxes
from traforetto.worker.settings import HostSettings, WorkerSettings

_JOB_VARIABLE = "TRAFORETTO_WATCHDOG_JOB"
_WAIT_THEN_RUN = 'trap "" HUP INT TERM; read -r word || exec "$@"'


class _Job(BaseModel):
    settings: dict[str, Any]
    state_dir: str
    delete_since: datetime | None
    temporary: bool


@contextmanager
def watchdog(settings: WorkerSettings, folder: StateFolder, policy: StopPolicy) -> Iterator[None]:
    """Start the watchdog. Unless the block ends cleanly, it stops the sandboxes once this process has gone."""
    needed = {*HostSettings.model_fields, "controller", "hostname"}
    job = _Job(
        settings=settings.model_dump(mode="json", include=needed, exclude_defaults=True),
        state_dir=str(folder.path.absolute()),
        delete_since=policy.delete_since,
        temporary=folder.temporary,
    )
    reading, writing = os.pipe()
    process = subprocess.Popen(
        ["/bin/sh", "-c", _WAIT_THEN_RUN, "watchdog", sys.executable, "-P", "-m", __name__],
        stdin=reading,
        stdout=subprocess.DEVNULL,
        env=os.environ | {_JOB_VARIABLE: job.model_dump_json()},
        pass_fds=[folder.watchdog_lock],
        start_new_session=True,
    )

    def dismiss() -> None:
        os.write(writing, b"done\n")  # `reading` is still open here, so this cannot fail
        process.wait()
        os.close(reading)
        os.close(writing)

    try:
        yield
    except (asyncio.CancelledError, StartupError):
        dismiss()
        raise
    dismiss()


async def _run(job: _Job) -> None:
    settings = WorkerSettings(**job.settings, state_dir=Path(job.state_dir))
    await stop_abandoned_sandboxes(settings, StopPolicy(job.delete_since))
    if job.temporary:
        await remove_temporary_folder(settings.state_dir)


if __name__ == "__main__":
    configure_logging("error")
    uvloop.run(_run(_Job.model_validate_json(os.environ.pop(_JOB_VARIABLE))))
