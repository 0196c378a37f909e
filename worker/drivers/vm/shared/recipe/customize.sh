#!/bin/sh
# mmdebstrap's last hook. Runs outside the new tree, which is $1 and has this folder's scripts in /tmp.
set -eu
tree=$1

# The kernel boots from outside the disk, so it is unpacked where no upgrade in a guest can replace it.
export APT_CONFIG="$MMDEBSTRAP_APT_CONFIG"
architecture=$(chroot "$tree" dpkg --print-architecture)
package=$(apt-cache depends "linux-image-cloud-$architecture" | sed -n 's/^ *Depends: //p' | head -n 1)
(cd "$tree/tmp" && apt-get -o APT::Sandbox::User=root download "$package")
unset APT_CONFIG

exec chroot "$tree" env -i PATH=/usr/sbin:/usr/bin /bin/sh /tmp/configure.sh
