"""The plan for a new container, which the driver sends to a fork of the zygote.

Paths are relative to the driver's folder. The guest's user may not be able to walk down to that
folder, and an overlay's options have no way to hold every character of a path.
"""

from typing import TypedDict

from traforetto.worker.drivers.container.ids import Scheme


class Isolation(TypedDict):
    base: str
    guest: str  # has `disk`, `work` and `root`
    disk_image: str | None  # to be mounted there first
    image: str
    layers: list[str]  # of a saved image, the topmost first
    shares: list[str]  # top-level folders of the host that lie under the image
    fresh: bool  # its disk has never been mounted
    scheme: Scheme
    host_id: int | None  # whom a root worker's guest is on the host, if it has a single account
    guest_id: int
    cgroup_entrances: list[str]
    cgroups: list[tuple[str, int, list[str]]]  # each folder, its version and its controllers
    cores: list[int]
    memory_mib: int
    processes: int
    disk_mib: int
