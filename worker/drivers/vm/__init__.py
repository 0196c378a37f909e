"""The drivers whose guests are virtual machines, in two families.

`qemu` and `cloud_hypervisor` boot the worker's own images, on `shared`. `vetu` and `tart` drive a tool, on `cli`.
"""
