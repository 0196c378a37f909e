#!/bin/busybox sh
# All that a guest does between mounting its disk and starting sshd.
/bin/busybox mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t cgroup2 cgroup /sys/fs/cgroup
mount -t tmpfs -o mode=755,nosuid,nodev run /run
mkdir -p /dev/pts /dev/shm /run/sshd /run/lock /run/traforetto
chmod 1777 /run/lock
mount -t devpts -o gid=5,mode=620,ptmxmode=666 pts /dev/pts
mount -t tmpfs -o nosuid,nodev shm /dev/shm
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
hostname -F /etc/hostname
ip link set lo up
ip link set eth0 up
udhcpc -i eth0 -b -t 30 -T 1 -s /usr/lib/traforetto/dhcp

given=/sys/firmware/qemu_fw_cfg/by_name/opt/traforetto
options=
if [ -d $given ]; then
    # The keys stay in memory, so a copy of the disk has none of them.
    (umask 077 && cat $given/host_key/raw >/run/traforetto/host_key)
    cat $given/authorized_keys/raw >/run/traforetto/authorized_keys
    options='-h /run/traforetto/host_key -o AuthorizedKeysFile=/run/traforetto/authorized_keys'
    options="$options -o AuthenticationMethods=publickey"
    # QEMU's network leads nowhere, so DNS and TCP are turned towards the worker.
    /usr/sbin/modprobe -a nft_chain_nat nft_redir && ip route add default dev eth0 &&
        PYTHONPATH=/usr/lib/traforetto /usr/bin/python3 -S -m guest_network eth0 </dev/null
elif [ ! -e /etc/ssh/ssh_host_ed25519_key ]; then
    # The first boot under another hypervisor. Later boots must not undo the end of password login.
    read -r words </proc/cmdline
    for word in $words; do
        case $word in traforetto.password=*) echo "admin:${word#*=}" | /usr/sbin/chpasswd ;; esac
    done
    /usr/bin/ssh-keygen -q -t ed25519 -N '' -f /etc/ssh/ssh_host_ed25519_key
    sync
fi
echo "exec /usr/sbin/sshd -D $options" >/run/sshd.sh
echo 'traforetto: ready'
