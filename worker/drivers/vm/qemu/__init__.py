"""The `qemu` driver: virtual machines that run with KVM, HVF or emulation."""
