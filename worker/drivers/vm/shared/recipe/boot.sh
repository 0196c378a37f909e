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
read -r words </proc/cmdline

# The keys go to /run, so a copy of the disk has none of them.
given=/sys/firmware/qemu_fw_cfg/by_name/opt/traforetto
key_disk=
if [ ! -d $given ]; then
    for disk in /sys/block/vd*; do
        [ "$(cat "$disk/serial")" != traforetto-keys ] || key_disk=/dev/${disk##*/}
    done
fi

if [ -n "$key_disk" ]; then
    # Cloud Hypervisor gives no network card. Programs and the relay still need an interface to route by.
    tar -xf "$key_disk" -C /run/traforetto
    /usr/sbin/modprobe -a dummy vmw_vsock_virtio_transport button evdev
    ip link set dummy0 name eth0
    ip link set eth0 up
    ip address add 10.0.2.15/24 dev eth0
    acpid -l /dev/null
else
    ip link set eth0 up
    udhcpc -i eth0 -b -t 30 -T 1 -s /usr/lib/traforetto/dhcp
fi

options=
if [ -d $given ] || [ -n "$key_disk" ]; then
    options='-h /run/traforetto/host_key -o AuthorizedKeysFile=/run/traforetto/authorized_keys'
    options="$options -o AuthenticationMethods=publickey"
    # The interface leads nowhere, so DNS and TCP are turned towards the worker.
    /usr/sbin/modprobe -a nft_chain_nat nft_redir && ip route add default dev eth0 &&
        PYTHONPATH=/usr/lib/traforetto /usr/bin/python3 -S -m relay eth0 </dev/null
elif [ ! -e /etc/ssh/ssh_host_ed25519_key ]; then
    # The first boot under another hypervisor. Later boots must not undo the end of password login.
    for word in $words; do
        case $word in traforetto.password=*) echo "admin:${word#*=}" | /usr/sbin/chpasswd ;; esac
    done
    /usr/bin/ssh-keygen -q -t ed25519 -N '' -f /etc/ssh/ssh_host_ed25519_key
    sync
fi
if [ -n "$key_disk" ]; then
    echo "exec /usr/bin/socat VSOCK-LISTEN:22,fork,backlog=64 'EXEC:/usr/sbin/sshd -i $options,nofork'"
else
    echo "exec /usr/sbin/sshd -D $options"
fi >/run/sshd.sh

case " $words " in
*" traforetto.pause=1 "*)
    # The guests of a boot snapshot share all that is in memory, so sshd starts with a key that nobody trusts.
    /usr/bin/ssh-keygen -q -t ed25519 -N '' -f /run/traforetto/host_key && rm /run/traforetto/host_key.pub
    { /usr/bin/python3 -S /usr/lib/traforetto/pause.py || poweroff -f; } &
    exit
    ;;
esac
if [ -d $given ]; then
    (umask 077 && cat $given/host_key/raw >/run/traforetto/host_key)
    cat $given/authorized_keys/raw >/run/traforetto/authorized_keys
fi
echo 'traforetto: ready'
