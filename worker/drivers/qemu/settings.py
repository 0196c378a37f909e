"""Settings of the `qemu` driver."""

from traforetto.common.settings import Settings


class QemuSettings(Settings):
    pass
