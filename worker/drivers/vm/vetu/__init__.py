"""The `vetu` driver: Cloud Hypervisor virtual machines on Linux."""
