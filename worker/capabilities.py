"""What a driver and its guests can do, as data. The worker reads this before it calls an optional method."""

from dataclasses import dataclass

MAX_LAYERS = 64


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    own_kernel: bool
    isolated: bool = True
    builtin_server: bool = False  # its SSH server runs /bin/sh and has no session limit
    buffers_output: bool = False  # megabytes of a session's output can be in transit, beyond SSH's window
    proxies_network: bool = False  # the guest has no route out except through the worker
    fetches_nix: bool = False  # it can boot an image from a Nix cache
    makes_disk_images: bool = False  # it can mount disk images, so new volumes are made as such
    pauses_to_copy: bool = False  # a VM that is paused for a fork or a snapshot, as a container is
    max_layers: int = MAX_LAYERS  # in a saved image; past that, all but the lowest are merged

    # Each of these stands for optional methods of `Driver`.
    can_hibernate: bool = False
    can_fork: bool = False
    can_save: bool = False
    can_mount: bool = False
    can_shrink: bool = False
    can_set_network: bool = False  # to none or public, but not to a list of hosts
    keeps_volumes: bool = False  # outside the state folder; it makes each when a guest first uses it
    measures_usage: bool = False  # its guests share the host's kernel, and so cannot measure themselves
    limits_writes: bool = False  # its guests' disks are in the state folder, and held to a size
    caches_images: bool = False  # in the state folder
    pauses_when_full: bool = False  # its guests are paused, and lose no write, while the host's disk is full
    externally_scheduled: bool = False  # it can do nothing without an outside service

    @property
    def takes_network_policy(self) -> bool:
        return self.proxies_network or self.can_set_network
