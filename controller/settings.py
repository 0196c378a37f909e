"""The controller's settings, with the [[pool]], [[quota]] and [[webhook]] tables of its config file."""

from typing import Literal, get_args

from pydantic import Field, SecretStr, model_validator

from traforetto.common.api.fields import Cpu, Image, Text
from traforetto.common.api.models import Virtualization
from traforetto.common.protocol.pools import PoolKey, Warmup
from traforetto.common.settings import TABLE, ServiceSettings, Settings, UserPath
from traforetto.warmup.plan import Policy
from traforetto.warmup.scripts import STOCK_WARMUP

EventType = Literal[
    "sandbox.created",
    "sandbox.deleted",
    "sandbox.failed",
    "sandbox.hibernated",
    "sandbox.woken",
    "sandboxes.cleanup",
]


class PoolTable(Settings):
    virtualization: Virtualization | None = None
    image: Image
    cpu: Cpu = 1
    min_count: int = Field(0, ge=0, le=1_000_000)
    warmup_script: Text = Field(STOCK_WARMUP.script, max_length=65536)
    warmup_timeout_seconds: float = Field(STOCK_WARMUP.timeout_seconds, gt=0, le=3600)

    @property
    def warmup(self) -> Warmup:
        return Warmup(self.warmup_script, self.warmup_timeout_seconds)


class QuotaTable(Settings):
    client_id: str = Field(min_length=1, description="'*' is for every client without a table of its own.")
    max_sandboxes: int | None = Field(None, ge=0)
    max_cpu: int | None = Field(None, ge=0)
    max_storage_mib: int | None = Field(None, ge=0, description="For saved images, and the sizes of volumes.")


class WebhookTable(Settings):
    url: str = Field(pattern=r"^https?://[^\s/]+\S*$")
    secret: SecretStr | None = None
    secret_file: UserPath | None = None
    events: list[EventType] = list(get_args(EventType))


class ControllerSettings(ServiceSettings):
    default_virtualization: Virtualization = Field("vetu", description="For creates that name none.")
    default_image: Image | None = Field(
        None, description="For creates of the default virtualization that name none."
    )
    allocation: Policy = Field(
        "proportional",
        description="How warm guests are shared: `proportional` to demand, or for the `fewest_misses`.",
    )
    reservation_seconds: float = Field(15, gt=0, le=60, description="How long a placement holds its room.")
    forget_worker_seconds: float = Field(300, gt=0, description="How long a silent worker stays known.")
    pool: list[PoolTable] = Field([], json_schema_extra=TABLE)
    quota: list[QuotaTable] = Field([], json_schema_extra=TABLE)
    webhook: list[WebhookTable] = Field([], json_schema_extra=TABLE)

    @model_validator(mode="after")
    def _no_table_twice(self) -> "ControllerSettings":
        if len(self.pools()) < len(self.pool):
            raise ValueError("two [[pool]] tables have the same virtualization, image and cpu; merge them")
        if len({table.client_id for table in self.quota}) < len(self.quota):
            raise ValueError("two [[quota]] tables have the same client_id; merge them")
        return self

    def pools(self) -> dict[PoolKey, PoolTable]:
        return {
            PoolKey(table.virtualization or self.default_virtualization, table.image, table.cpu): table
            for table in self.pool
        }
