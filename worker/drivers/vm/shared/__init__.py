"""What the `qemu` and `cloud-hypervisor` drivers share: images, disks, saved layers and booting."""
