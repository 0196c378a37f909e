# Takes the keys that the worker gives, and starts the relay, which must be on PYTHONPATH.
set -eu
mkdir -p /run/traforetto
given=/sys/firmware/qemu_fw_cfg/by_name/opt/traforetto
if [ -d $given ]; then
    (umask 077 && cat $given/host_key/raw >/run/traforetto/host_key)
    cat $given/authorized_keys/raw >/run/traforetto/authorized_keys
else
    # Cloud Hypervisor gives a disk with the keys, and vsock in place of a network card.
    disk=$(grep -lx traforetto-keys /sys/block/vd*/serial | cut -d/ -f4)
    tar -xf "/dev/$disk" -C /run/traforetto
    modprobe vmw_vsock_virtio_transport
    modprobe dummy numdummies=0
    ip link add eth0 type dummy
    touch /run/traforetto/vsock
fi
ip link set eth0 up
ip address add 10.0.2.15/24 dev eth0
ip route add default dev eth0
modprobe -a nft_chain_nat nft_redir
python3 -S -m relay eth0 </dev/null
