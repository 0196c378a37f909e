# Gives the guest the account `user`, and prints its home. It prints nothing if the guest cannot have one.
# The account shares the usual one's id where that is not root, so both own the same files.
# $0 is this script, and $1 the usual id once it has become root.

passwd= uid=$1
while IFS= read -r line; do
    case $line in user:*) line=${line%:*}; echo "${line##*:}"; exit ;; esac
    passwd="$passwd$line
"
done </etc/passwd
if [ -z "$uid" ] && [ -r /proc/$$/status ]; then
    while read -r name uid _ && [ "$name" != Uid: ]; do :; done </proc/$$/status
fi
[ -n "$uid" ] || exit 0
[ -w /etc/passwd ] || { [ -z "$1" ] && exec sudo -n /bin/sh -c "$0" "$0" "$uid"; exit 0; }

[ "$uid" != 0 ] || uid=1000 given=yes
[ -d /home/user ] || mkdir -p /home/user || exit 0
[ -z "$given$1" ] || chown "$uid:$uid" /home/user || exit 0
groups=
while IFS= read -r line; do
    case $line in user:*) continue ;; sudo:*:) line=${line}user ;; sudo:*) line=$line,user ;; esac
    groups="$groups$line
"
done </etc/group
shell=/bin/bash
[ -x $shell ] || shell=/bin/sh
[ -z "$given$1" ] || mkdir -p /etc/sudoers.d # a template may go on to install sudo
[ ! -d /etc/sudoers.d ] || (umask 337; echo 'user ALL=(ALL:ALL) NOPASSWD: ALL' >/etc/sudoers.d/user)
[ ! -w /etc/shadow ] || echo 'user:*:19000::::::' >>/etc/shadow
[ -e /home/user/.profile ] || printf '%s\n' 'PATH=$HOME/.local/bin:$PATH' '[ -z "$BASH" ] || [ ! -r ~/.bashrc ] || . ~/.bashrc' >/home/user/.profile
[ -z "$given$1" ] || chown "$uid:$uid" /home/user/.profile
# First, since the first line with an id names it. Each only grows, so it is never seen empty.
printf 'user:x:%s:\n%s' "$uid" "$groups" 1<>/etc/group
printf 'user:x:%s:%s::/home/user:%s\n%s' "$uid" "$uid" $shell "$passwd" 1<>/etc/passwd
echo /home/user
