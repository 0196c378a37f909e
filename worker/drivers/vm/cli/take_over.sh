# Run as root on a guest's first boot, with $user, $client_public_key and $host_key set.
# Gives the guest keys of its own and ends password login, which every clone of the image shares.
set -eu
own=/etc/ssh/traforetto
config=/etc/ssh/sshd_config

umask 022
mkdir -p "$own/authorized"
printf '%s\n' "$client_public_key" >"$own/authorized/$user"
(umask 077 && printf '%s\n' "$host_key" >"$own/host_key")

# sshd keeps the first value that it reads, so these go before everything, includes too.
rest=$(cat "$config" 2>/dev/null || true)
cat >"$config" <<END
# The worker reaches this guest by the next six lines.
HostKey $own/host_key
AuthorizedKeysFile $own/authorized/%u .ssh/authorized_keys
PubkeyAuthentication yes
PasswordAuthentication no
KbdInteractiveAuthentication no
ChallengeResponseAuthentication no

$rest
END
sync

# launchd starts an sshd for each connection, so macOS needs neither.
if [ -d /run/systemd/system ]; then
    systemctl try-restart ssh.service 2>/dev/null || systemctl try-restart sshd.service
elif [ -s /var/run/sshd.pid ]; then
    kill -s HUP "$(cat /var/run/sshd.pid)"
fi
