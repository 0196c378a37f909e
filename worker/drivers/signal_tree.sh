# Sends $signal to the session that $leader leads, and to everything descended from it.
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
    members=' ' outsiders= foreign= grew=yes
    while [ -n "$grew" ]; do
        grew=
        for row in $table; do
            pid=${row%%:*} rest=${row#*:}
            parent=${rest%%:*} rest=${rest#*:}
            case $members in *" $pid "*) continue ;; esac
            case $members in *" $parent "*) ;; *) [ "${rest#*:}" = "$leader" ] || continue ;; esac
            members="$members$pid " grew=yes
            if ! kill -0 "$pid" 2>/dev/null; then
                foreign="$foreign $pid"
            elif [ "${rest%:*}" != "$leader" ]; then
                outsiders="$outsiders $pid"
            fi
        done
    done
}

send() {
    [ -z "$foreign" ] || sudo -n /bin/sh -c "kill -s $1 $foreign" 2>/dev/null
    [ -z "$outsiders" ] || kill -s "$1" $outsiders 2>/dev/null
    kill -s "$1" -- "-$leader" 2>/dev/null
}

collect
if [ "$signal" = KILL ]; then
    # Stopped first, so that none can fork away between the listing and the kill.
    send STOP
    collect
fi
send "$signal"
exit 0
