"""Settings of the `vetu` and `tart` drivers."""

from fnmatch import fnmatchcase
from ipaddress import IPv4Network
from typing import Annotated

from pydantic import Field, SecretStr

from traforetto.common.settings import TABLE, CommaSeparated, Settings, UserPath


class VmImageTable(Settings):
    """The defaults suit the images that Cirrus Labs publishes."""

    image: str = Field(
        min_length=1, description="A shell-style pattern of references, or the exact name of a local VM."
    )
    ssh_user: str = Field(
        "admin", pattern=r"^[A-Za-z0-9_][A-Za-z0-9_.-]*$", description="Root, or a user with free sudo."
    )
    ssh_password: SecretStr = Field(SecretStr("admin"), description="Used once, on a guest's first boot.")
    ssh_port: int = Field(22, ge=1, le=65535, description="Where the image's OpenSSH listens.")
    insecure: bool = Field(False, description="Pull it over plain HTTP.")


class VmCliSettings(Settings):
    vetu_path: UserPath | None = Field(None, description="The vetu program. Default: the one on PATH.")
    tart_path: UserPath | None = Field(None, description="The tart program. Default: the one on PATH.")
    vetu_run_flags: Annotated[list[str], CommaSeparated] = Field(
        [], description="More flags for `vetu run`. With --net-host or --net-bridged, no network is closed."
    )
    tart_run_flags: Annotated[list[str], CommaSeparated] = Field(
        [], description="More flags for `tart run`. With --net-host or --net-bridged, no network is closed."
    )
    vm_allowed_networks: Annotated[list[IPv4Network], CommaSeparated] = Field(
        [],
        description="Private ranges that vetu and tart guests may reach. 0.0.0.0/0 turns the filter off.",
    )
    vm_command_timeout_seconds: float = Field(
        60, gt=0, description="The most that a vetu or tart command may take, apart from pull and clone."
    )
    vm_ssh_timeout_seconds: float = Field(
        240, gt=0, description="The most that a booting vetu or tart guest may take to accept a login."
    )
    vm_image_refresh_seconds: float = Field(
        300, gt=0, description="The time between checks on whether a vetu or tart image's tag has moved."
    )
    vm_image: list[VmImageTable] = Field(
        [],
        description="How to log in to vetu and tart images. The first match counts.",
        json_schema_extra=TABLE,
    )

    def vm_image_table(self, image: str) -> VmImageTable:
        matches = (table for table in self.vm_image if fnmatchcase(image, table.image))
        return next(matches, VmImageTable(image=image))
