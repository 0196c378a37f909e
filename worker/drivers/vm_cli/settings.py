"""Settings of the `vetu` and `tart` drivers."""

from traforetto.common.settings import Settings


class VmCliSettings(Settings):
    pass
