"""The `tart` driver: virtual machines on Apple's hypervisor."""
