"""The errors that drivers, and the code below them, raise."""


class DriverError(Exception):
    """A step failed. The message is for people, and carries the tool's own words."""


class ImageError(DriverError):
    """The image does not exist or cannot be used, so trying again will not help."""


class UnsatisfiableError(DriverError):
    """No guest of this image can have the size that was asked for."""


class MountPathError(DriverError):
    """The guest's own files leave no place for a volume."""


class DiskShortageError(DriverError):
    """The worker cannot spare the disk for this."""
