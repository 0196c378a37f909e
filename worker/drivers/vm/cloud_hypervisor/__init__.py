"""The `cloud-hypervisor` driver: a process for each VM, on the images and disks of `qemu`."""
