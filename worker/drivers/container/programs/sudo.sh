#!/bin/sh
# sudo for the image `host`, whose host may have none. Members of the group `sudo` need no password.
# It rests on a set-user-id copy of util-linux's setpriv, which only that group may run.

fail() { echo "sudo: $*" >&2; exit 1; }

user=root group= keep_all= shell= folder= only_checking=
kept='TERM LANG LC_ALL TZ COLORTERM DISPLAY HTTP_PROXY HTTPS_PROXY NO_PROXY http_proxy https_proxy no_proxy'
kept="$kept NODE_USE_ENV_PROXY TRAFORETTO_SANDBOX_ID"
while [ $# != 0 ]; do
    option=$1
    case $option in -?*) shift ;; *) break ;; esac
    case $option in
    --) break ;;
    -u | --user | -g | --group | -D | --chdir | -p | --prompt)
        [ $# != 0 ] || fail "$option needs a value"
        case $option in -u | --user) user=$1 ;; -g | --group) group=$1 ;; -D | --chdir) folder=$1 ;; esac
        shift ;;
    --preserve-env=*) kept="$kept $(echo "${option#*=}" | tr , ' ')" ;;
    --user=* | --group=* | --chdir=* | --prompt=*) set -- "${option%%=*}" "${option#*=}" "$@" ;;
    -E | --preserve-env) keep_all=yes ;;
    -i | --login) shell=-l ;;
    -s | --shell) shell=${shell:--s} ;;
    -v | --validate | -k | -K | --reset-timestamp | --remove-timestamp) only_checking=yes ;;
    -n | --non-interactive | -H | --set-home | -S | --stdin | -A | --askpass) ;;
    -l | --list) echo "    (ALL : ALL) NOPASSWD: ALL"; exit ;;
    -V | --version) echo "Sudo for Traforetto's sandboxes"; exit ;;
    -[ugDp]?*) set -- "${option%"${option#??}"}" "${option#??}" "$@" ;;
    -[!-]?*) set -- "${option%"${option#??}"}" "-${option#??}" "$@" ;;
    *) fail "this sandbox's sudo has no option $option" ;;
    esac
done

setpriv=/.sandbox/setpriv
[ -x $setpriv ] || fail "$(id -un) is not in the group sudo"
[ $# != 0 ] || [ -n "$shell" ] || { [ -n "$only_checking" ] && exit; } || fail "name a command, or give -i or -s"

entry=$(getent passwd -- "${user#\#}") || fail "unknown user $user"
IFS=: read -r name _ uid gid _ home login_shell <<END
$entry
END
if [ -n "$group" ]; then
    entry=$(getent group -- "${group#\#}") || fail "unknown group $group"
    gid=${entry#*:*:} gid=${gid%%:*}
fi

# Words such as NAME=VALUE before the command are `env`'s to take.
case $shell$# in
-l0) set -- "${login_shell:-/bin/sh}" -l ;;
-s0) set -- "${SHELL:-/bin/sh}" ;;
-l*) set -- "${login_shell:-/bin/sh}" -lc 'exec env "$@"' sh "$@" ;;
esac
[ "$shell" != -l ] || [ ! -d "$home" ] || folder=${folder:-$home}
set -- HOME="$home" USER="$name" LOGNAME="$name" SHELL="${login_shell:-/bin/sh}" \
    PATH=/.sandbox/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    SUDO_USER="$(id -un)" SUDO_UID="$(id -u)" SUDO_GID="$(id -g)" "$@"
if [ -z "$keep_all" ]; then
    for variable in $kept; do
        case $variable in *[!A-Za-z0-9_]* | [0-9]*) fail "$variable is not a variable's name" ;; esac
        eval "[ -z \"\${$variable+set}\" ] || set -- \"$variable=\$$variable\" \"\$@\""
    done
    set -- -i "$@"
fi
[ -z "$folder" ] || set -- -C "$folder" "$@"
exec $setpriv --reuid="$uid" --regid="$gid" --init-groups /usr/bin/env "$@"
