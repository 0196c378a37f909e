# Sends $signal to the session that $leader leads, to the processes with $mark, and to all their descendants.
# On Linux it needs no new process, so it works in a guest that has few to spare.

# Most shells read a byte at a time, which is slow over many files. Bash does not, and waits long if it cannot fork.
by_tools() {
    [ $# -gt 100 ] && [ -z "$BASH_VERSION" ] && command eval 'table=$(rows_of "$@")' 2>/dev/null && [ -n "$table" ]
}

rows_of() {
    LC_ALL=C grep -o ') [A-Za-z] [0-9]* [0-9]* [0-9]* ' "$@" | sed 's|/proc/||; s|/stat:) . |:|; s/ /:/; s/ /:/'
}

collect() {
    table=
    if [ -r /proc/self/stat ]; then
        set -- /proc/[0-9]*/stat
        by_tools "$@" || for file; do
            { read -r line <"$file"; } 2>/dev/null || continue
            set -- ${line##*) }
            table="$table ${line%% *}:$2:$3:$4"
        done
    else
        table=$(ps -A -o pid= -o ppid= -o pgid= | while read -r a b c; do echo "$a:$b:$c:$c"; done)
    fi
    find_marked
    members=' ' outsiders= foreign= grew=yes
    while [ -n "$grew" ]; do
        grew=
        for row in $table; do
            pid=${row%%:*} rest=${row#*:}
            parent=${rest%%:*} rest=${rest#*:}
            case $members in *" $pid "*) continue ;; esac
            case $marked in *" $pid "*) ;; *)
                case $members in *" $parent "*) ;; *) [ "${rest#*:}" = "$leader" ] || continue ;; esac
            esac
            members="$members$pid " grew=yes
            if ! kill -0 "$pid" 2>/dev/null; then
                [ -d /proc/self ] && [ ! -d "/proc/$pid" ] || foreign="$foreign $pid"  # unless it has just ended
            elif [ "${rest%:*}" != "$leader" ]; then
                outsiders="$outsiders $pid"
            fi
        done
    done
}

send() {
    [ -z "$foreign" ] || sudo -n /bin/sh -c "kill -s $1 $foreign" 2>/dev/null
    [ -z "$outsiders" ] || kill -s "$1" $outsiders 2>/dev/null
    [ -z "$leader" ] || kill -s "$1" -- "-$leader" 2>/dev/null
}

collect
if [ "$signal" = KILL ]; then
    # Stopped first, so that none can fork away between the listing and the kill.
    for _ in 1 2 3 4 5 6 7 8; do
        stopped=$members
        send STOP
        collect
        [ "$members" != "$stopped" ] || break
    done
fi
send "$signal"
exit 0
