"""A stand-in for Cloud Hypervisor v53, written from its source. It boots the VM that it is asked for under QEMU."""
