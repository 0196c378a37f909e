# Gives the guest the account `user`, and sets tf_said to `usual` or `own` and its home, or to nothing if it cannot.
# The account shares the usual one's id where that is not root, so both own the same files.
# $tf_script is this file. Names begin with tf_, apart from the variables of the sandbox's `env`.

# Takes the usual id, once it has become root.
tf_account() {
    tf_said= tf_passwd= tf_groups= tf_uid=$1 tf_kind=usual tf_as_root=$1
    if [ -z "$tf_uid" ] && [ -r /proc/$$/status ]; then
        while read -r tf_line tf_uid _ && [ "$tf_line" != Uid: ]; do :; done </proc/$$/status
    fi
    while IFS= read -r tf_line; do
        case $tf_line in user:*)
            case $tf_line in "user:x:$tf_uid:$tf_uid:"*) ;; *) tf_kind=own ;; esac
            tf_line=${tf_line%:*}
            tf_said="$tf_kind ${tf_line##*:}"
            return
        esac
        tf_passwd="$tf_passwd$tf_line
"
    done </etc/passwd
    [ -n "$tf_uid" ] || return
    if [ ! -w /etc/passwd ]; then
        [ -n "$1" ] || tf_said=$(sudo -n /bin/sh -c "$tf_script"'tf_account "$1"; echo "$tf_said"' sh "$tf_uid" </dev/null)
        return
    fi

    [ "$tf_uid" != 0 ] || tf_uid=1000 tf_as_root=yes tf_kind=own
    [ -d /home/user ] || LC_ALL=C mkdir -p /home/user || return
    [ -e /home/user/.profile ] || printf '%s\n%s\n' 'PATH=$HOME/.local/bin:$PATH' \
        '[ -z "$BASH" ] || [ ! -r ~/.bashrc ] || . ~/.bashrc' >/home/user/.profile
    if [ -n "$tf_as_root" ]; then
        chown "$tf_uid:$tf_uid" /home/user /home/user/.profile || return
        mkdir -p /etc/sudoers.d # a template may go on to install sudo
        (umask 337; echo 'user ALL=(ALL:ALL) NOPASSWD: ALL' >/etc/sudoers.d/user)
        [ ! -w /etc/shadow ] || echo 'user:*:19000::::::' >>/etc/shadow
    fi
    while IFS= read -r tf_line; do
        case $tf_line in user:*) continue ;; sudo:*:) tf_line=${tf_line}user ;; sudo:*) tf_line=$tf_line,user ;; esac
        tf_groups="$tf_groups$tf_line
"
    done </etc/group
    tf_shell=/bin/bash
    [ -x $tf_shell ] || tf_shell=/bin/sh
    # First, since the first line with an id names it. Each only grows, so it is never seen empty.
    printf 'user:x:%s:\n%s' "$tf_uid" "$tf_groups" 1<>/etc/group
    printf 'user:x:%s:%s::/home/user:%s\n%s' "$tf_uid" "$tf_uid" $tf_shell "$tf_passwd" 1<>/etc/passwd
    tf_said="$tf_kind /home/user"
}
