"""Ends a stopped worker's guests, which are meant to outlive it. Takes its settings as JSON."""

import asyncio
import json
import sys
from pathlib import Path

from traforetto.common.settings import load_settings
from traforetto.worker.drivers.catalog import build_drivers
from traforetto.worker.settings import WorkerSettings
from traforetto.worker.storage.database import WorkerStore


async def main():
    flags = json.loads(sys.argv[1])
    config = flags.pop("config", None)
    settings = load_settings(WorkerSettings, flags, config and Path(config))
    store = WorkerStore(settings.state_dir)
    drivers = build_drivers(settings, settings.state_dir, store.instance_id)
    for spec in store.guests.all():
        await drivers[spec.virtualization].destroy(spec.guest_id)
    for driver in drivers.values():
        await driver.close()


asyncio.run(main())
