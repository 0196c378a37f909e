#!/bin/busybox sh
# The initrd's /init: loads the virtio drivers and mounts the disk.
set -e
/bin/busybox mount -t proc proc /proc
mount -t devtmpfs dev /dev
for module in /modules/*.ko; do insmod "$module" || true; done

disk=/dev/vda
read -r words </proc/cmdline
for word in $words; do
    case $word in root=*) disk=${word#root=} ;; esac
done
mount -t ext4 -o noatime,discard "$disk" /root
mount -o move /dev /root/dev
exec switch_root /root /sbin/init
