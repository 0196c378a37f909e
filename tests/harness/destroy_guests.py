"""Ends a stopped worker's guests, which are meant to outlive it. As a program, it takes its settings as JSON."""

import asyncio
import json
import os
import sys
from pathlib import Path

from traforetto.common.settings import load_settings
from traforetto.worker.drivers.catalog import build_drivers
from traforetto.worker.settings import WorkerSettings
from traforetto.worker.storage.database import WorkerStore


async def destroy_guests(flags_json, environ=os.environ):
    flags = json.loads(flags_json)
    config = flags.pop("config", None)
    settings = load_settings(WorkerSettings, flags, config and Path(config), environ=environ)
    store = WorkerStore(settings.state_dir)
    drivers = build_drivers(settings, settings.state_dir, store.instance_id)
    for spec in store.guests.all():
        await drivers[spec.virtualization].destroy(spec.guest_id)
    for driver in drivers.values():
        await driver.close()
    store.close()


if __name__ == "__main__":
    asyncio.run(destroy_guests(sys.argv[1]))
