#!/bin/busybox sh
# Called by udhcpc, with the lease in its environment.
[ "$1" = bound ] || exit 0
ip -4 address flush dev "$interface"
ip address add "$ip/${mask:-24}" dev "$interface"
[ -z "$router" ] || ip route add default via "${router%% *}" dev "$interface"
[ -z "$dns" ] || printf 'nameserver %s\n' $dns >/etc/resolv.conf
