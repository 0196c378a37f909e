"""What a driver and its guests can do, as data."""

from dataclasses import dataclass

MAX_LAYERS = 64


@dataclass(frozen=True)
class Capabilities:
    own_kernel: bool
    enforces_network: bool  # the guest has no route out except through the worker
    isolated: bool = True
    builtin_server: bool = False  # its SSH server runs /bin/sh and has no session limit
    fenced: bool = (
        False  # its driver is `Fencing`: it can have no network or a public one, but no list of hosts
    )
    far_away: bool = False  # megabytes of a session's output can be on their way, beyond SSH's window
    pauses_to_copy: bool = False  # a VM that is held still for a fork or a snapshot, as a container is
    max_layers: int = MAX_LAYERS  # in a saved image; past that, all but the lowest are merged

    @property
    def takes_policy(self) -> bool:
        return self.enforces_network or self.fenced
