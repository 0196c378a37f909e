#!/bin/sh
# Runs inside the new tree. Leaves the kernel and the initrd in /boot.
set -eu
umask 022
cd /tmp

dpkg-deb --extract linux-image-*.deb kernel
cp -a kernel/lib/modules /usr/lib/
mv kernel/boot/vmlinuz-* /boot/kernel
release=$(ls /usr/lib/modules)
depmod "$release"

mkdir -p initrd/bin initrd/dev initrd/proc initrd/root initrd/modules
cp /bin/busybox initrd/bin/
install -m 755 initrd.sh initrd/init
modprobe --set-version "$release" --show-depends --all \
    virtio_pci virtio_blk virtio_net virtio_console virtio_rng qemu_fw_cfg |
    awk '$1 == "insmod" && !seen[$2]++ { printf "cp %s initrd/modules/%02d.ko\n", $2, ++count }' | sh -e
(cd initrd && find . | busybox cpio -o -H newc) >/boot/initrd

install -D -m 755 boot.sh /usr/lib/traforetto/boot
install -D -m 755 dhcp.sh /usr/lib/traforetto/dhcp
install -D -m 644 pause.py /usr/lib/traforetto/pause.py
install -D -m 644 -t /usr/lib/traforetto/relay relay/*.py
python3 -m compileall -q /usr/lib/traforetto/relay
for name in init halt poweroff reboot; do ln -sf /bin/busybox "/usr/sbin/$name"; done
cat >/etc/inittab <<'END'
::sysinit:/usr/lib/traforetto/boot
::respawn:/bin/sh /run/sshd.sh
::shutdown:/bin/busybox umount -a -r
END
# Where busybox's acpid looks when the power button is pressed.
printf '#!/bin/sh\nexec /usr/sbin/poweroff\n' >power-button
install -D -m 755 power-button /etc/acpi/PWRF/00000080

useradd --create-home --shell /bin/bash --password '*' admin
cat >/etc/sudoers.d/traforetto <<'END'
Defaults env_keep += "HTTP_PROXY HTTPS_PROXY NO_PROXY http_proxy https_proxy no_proxy NODE_USE_ENV_PROXY"
Defaults !fqdn, !use_pty, !syslog, !pam_session, !pam_setcred, !pam_acct_mgmt
admin ALL=(ALL:ALL) NOPASSWD: ALL
END
chmod 440 /etc/sudoers.d/traforetto

cat >/etc/ssh/sshd_config <<'END'
Include /etc/ssh/sshd_config.d/*.conf
PermitRootLogin no
KbdInteractiveAuthentication no
PrintMotd no
PrintLastLog no
SetEnv LANG=C.UTF-8
# The worker serves the guest's proxy by a remote forward, whose port a dead session must give up.
AllowTcpForwarding yes
ClientAliveInterval 15
ClientAliveCountMax 4
Subsystem sftp internal-sftp
END

printf '[global]\nbreak-system-packages = true\n' >/etc/pip.conf
echo sandbox >/etc/hostname
printf '127.0.0.1 localhost sandbox\n::1 localhost\n' >/etc/hosts

# Nothing that is secret, or that belongs to the building host, stays.
rm -f /etc/ssh/ssh_host_* /etc/resolv.conf /etc/apt/apt.conf.d/99mmdebstrap /etc/dpkg/dpkg.cfg.d/99mmdebstrap
touch /etc/resolv.conf
find /etc/apt/sources.list* -type f -exec sed -i 's|://[^/ ]*@|://|' {} +
