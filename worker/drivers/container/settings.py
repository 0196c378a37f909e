"""Settings of the `container` driver."""

from pydantic import Field

from traforetto.common.settings import Settings


class ContainerSettings(Settings):
    container_uid: int | None = Field(
        None, ge=1, lt=2**31, description="Whom containers run as on the host when the worker is root."
    )
