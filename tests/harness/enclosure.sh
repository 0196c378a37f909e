# The first process of an enclosure. $1 is its folder. It ends, and all in it with it, when its input does.
set -eu
cd "$1"
hostname node
ip link set lo up

for shared in /run /dev/shm; do mount -t tmpfs -o mode=755 tmpfs $shared; done
for shared in /var/lib /var/log /var/cache /var/tmp; do
    mkdir -p "root$shared"
    mount --bind "root$shared" $shared
done
own_file() {
    echo "$2" >"root/${1##*/}"
    mount --bind "root/${1##*/}" "$1"
}
own_file /etc/resolv.conf "nameserver 127.0.0.1"
own_file /etc/hosts "127.0.0.1 localhost node"

# No setting of the machine's can be changed from in here. kubelet is shown the values that it would set.
for folder in /proc/sys/*; do [ "$folder" = /proc/sys/net ] || mount --rbind -o ro "$folder" "$folder"; done
own_file /proc/sys/vm/overcommit_memory 1
own_file /proc/sys/vm/panic_on_oom 0
own_file /proc/sys/kernel/panic 10
own_file /proc/sys/kernel/panic_on_oops 1
own_file /proc/sys/kernel/keys/root_maxkeys 1000000
own_file /proc/sys/kernel/keys/root_maxbytes 25000000

umount --recursive /sys
mount -t sysfs sysfs /sys
mount --bind -o ro /sys/module /sys/module
mount -t tmpfs -o mode=755 tmpfs /sys/fs/cgroup
for controllers in $(cut -d: -f2 /proc/self/cgroup); do
    mkdir "/sys/fs/cgroup/${controllers#name=}"
    case $controllers in name=*) options=none,$controllers ;; *) options=$controllers ;; esac
    mount -t cgroup -o "$options" cgroup "/sys/fs/cgroup/${controllers#name=}"
done
mount --make-rshared /
echo ready
exec catatonit -- cat
