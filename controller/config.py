"""The config file's pools and quotas, read again whenever the file changes."""

from collections.abc import Callable
from pathlib import Path

import structlog

from traforetto.common.api.errors import StartupError
from traforetto.common.protocol.pools import PoolKey, Warmup
from traforetto.controller.settings import ControllerSettings, QuotaTable
from traforetto.warmup.scripts import STOCK_WARMUP

log = structlog.get_logger()


class LiveConfig:
    def __init__(self, load: Callable[[], ControllerSettings], path: Path | None = None) -> None:
        self._load = load
        self._path = path
        self._stamp = self._read_stamp()
        self.settings = load()
        self.revision = 0
        self._apply(self.settings)

    def refresh(self) -> None:
        """Reload the file if it has changed. It costs one stat, so every create calls it and sees an edit at once."""
        stamp = self._read_stamp()
        if stamp == self._stamp:
            return
        self._stamp = stamp
        try:
            self._apply(self._load())
        except StartupError as error:
            self.broken = True
            log.error("config_not_reloaded", reason=str(error))
        else:
            log.info("config_reloaded")

    def warmup_for(self, key: PoolKey) -> Warmup:
        table = self.pools.get(key)
        return table.warmup if table else STOCK_WARMUP

    def quota_for(self, client_id: str) -> QuotaTable | None:
        return self._quotas.get(client_id) or self._quotas.get("*")

    def max_storage_mib(self, client_id: str) -> int | None:
        self.refresh()
        quota = self.quota_for(client_id)
        return quota.max_storage_mib if quota else None

    def _apply(self, settings: ControllerSettings) -> None:
        self.pools = settings.pools()
        warmups = [STOCK_WARMUP, *(table.warmup for table in self.pools.values())]
        self.warmups = {warmup.digest: warmup for warmup in warmups}
        self._quotas = {table.client_id: table for table in settings.quota}
        self.revision += 1
        self.broken = False

    def _read_stamp(self) -> tuple[int, int, int] | None:
        try:
            status = self._path.stat() if self._path else None
        except OSError:
            return None
        return (status.st_ino, status.st_mtime_ns, status.st_size) if status else None
