#!/bin/sh
# Turns tree.tar into image/, with a disk of $1 GiB. Runs as root or under fakeroot, to keep the owners.
set -eu
mkdir -m 755 tree
tar --extract --preserve-permissions --numeric-owner --exclude './dev/*' --file tree.tar --directory tree
rm tree.tar
mv tree/boot/kernel tree/boot/initrd image/
# A new sparse file reads as zeros, so no guest has to write them.
mke2fs -q -t ext4 -L root -m 1 -E assume_storage_prezeroed=1 -d tree image/disk.raw "$1G" 2>/dev/null ||
    mke2fs -q -F -t ext4 -L root -m 1 -d tree image/disk.raw "$1G"
