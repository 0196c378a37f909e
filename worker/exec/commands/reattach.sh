# Takes a supervising shell's output over from an earlier connection, and sends it from $out and $err on.
# How much of the live pipe that one had read is unknown, so it now only says when the log has grown.

leave() { kill -s KILL -- "-$$"; }

follow() {
    at=$2 start= alive=yes
    exec 3<>"$1.live" 4<"$1.live" 3>&-
    for file in "$1".[0-9]*; do
        [ "${file#*.}" -gt "$at" ] || [ "${file#*.}" -lt "${start:-0}" ] || start=${file#*.}
    done
    while [ -n "$start" ] && [ ! -e broken ] && size=$(wc -c <"$1.$start"); do
        end=$((start + size))
        if [ $end -gt "$at" ]; then
            tail -c +$((at - start + 1)) "$1.$start" | head -c $((end - at)) || break
            at=$end
        elif [ $end -gt "$start" ] && [ -e "$1.$end" ]; then
            start=$end
        elif [ -n "$alive" ]; then
            dd bs=65536 count=1 of="$1.bell" <&4
            [ -s "$1.bell" ] || alive=
        else
            break
        fi
    done
    sleep 1
    leave
}

cd "$directory" 2>/dev/null && [ ! -e broken ] || refuse gone
# A directory, where the shell would make a file, so that whoever asks again gets the same response.
mkdir "$name" 2>/dev/null
[ ! -d "$name" ] || refuse unstarted
[ -e "$name" ] || refuse gone
true 3<>handover
trap '' HUP INT QUIT TERM
say ok
exec 5>&2 2>/dev/null
{ true <handover; leave; } &
follow out "$out" &
follow err "$err" >&5 &
read -r _
leave
