# One of the API's shells, which keeps its state. It is interactive, so an error or an INT ends only the command.
# A supervisor feeds it the commands of callers, one at a time, and ends one whose caller was killed.
# Each command's processes get a mark of their own, counted up from $2. `marking` prints the line that sets one.

mark=$2

children_of() {
    if [ -e "/proc/$1/task/$1/children" ]; then cat /proc/"$1"/task/*/children; else pgrep -P "$1"; fi
}

send() { kill -s "$1" "$2" || sudo -n /bin/sh -c "kill -s $1 $2"; }

signal_below() (
    for child in $(children_of "$2"); do
        case " $earlier " in *" $child "*) continue ;; esac
        [ "$1" != KILL ] || send STOP "$child"
        signal_below "$1" "$child"
        case $marked in *" $child "*) ;; *) send "$1" "$child" ;; esac
    done
)

signal_marked() {
    for pid in $marked; do
        [ "$pid" = "$shell" ] || send "$1" "$pid"
    done
}

# The shell takes USR2 once its child has ended, and so skips the rest of the command.
interrupt() {
    kill -s USR2 "$shell"
    find_marked
    if [ "$1" = KILL ]; then
        signal_marked STOP
        find_marked
    fi
    signal_below "$1" "$shell"
    signal_marked "$1"
}

follow() {
    signalled= tries=0
    while :; do
        if read -r word value <&5; then
            case $word in
            done) echo "${signalled:-$value}" 1<>"$call/status"; return ;;
            *) signalled=$value; interrupt "$word"; echo "$report" ;;
            esac
        else
            [ $tries -lt 60 ] || kill -s KILL "$shell"
            [ $((tries % 10)) != 0 ] || { interrupt KILL; echo "$report"; }
            tries=$((tries + 1))
            sleep 0.05
        fi
    done
}

supervise() {
    printf '%s\n' "$preparation"
    while read -r caller input output errors <&3; do
        call=$directory/$caller
        [ -n "$shell" ] || read -r shell <"$directory/shell"
        if kill -0 "$caller" && [ -p "$call/events" ]; then
            exec 9<>"$call/events" 5<"$call/events" 9>&-
            echo "$call" 1<>"$directory/current"
            earlier=$(echo $(children_of "$shell"))
            report="\\command echo done \${_tf_failed:-\$?} 1<>$call/events; _tf_failed= _tf_busy="
            mark=$((mark + 1))
            marking $mark
            # A USR2 that came too late for the last command is taken at the first line, where it does nothing.
            printf '%s\n' '\command :' _tf_busy=1 "\\command . $call/command <$input >$output 2>$errors" "$report"
            follow
        fi
        rm -rf "$call"
    done
}

preparation="PS1= PS2=; trap 'case \${_tf_busy-} in 1) \\command kill -s INT \$\$ ;; esac' USR2"
if command -v bash >/dev/null; then
    set -- bash --noprofile --norc --noediting +m +H +o history -i
    # Under `set -e` a failure ends only the command.
    preparation="$preparation; unset HISTFILE; set -E; trap '{ _tf_last=\$?; [[ \$- != *e* || \$BASHPID != \$\$ ]] ||
        { _tf_failed=\$_tf_last; \\command kill -s INT \$\$; }; } 2>/dev/null' ERR"
else
    set -- /bin/sh +m -i
fi

shell=
# `requests` is open before `lines`, and so before any caller: a FIFO that nobody holds drops what it is sent.
supervise 3<>"$directory/requests" >"$directory/lines" 2>/dev/null &
supervisor=$!
exec 8<>"$directory/life"
/bin/sh -c 'exec <"$1/lines"; echo $$ 1<>"$1/shell" || exit; echo "$1"; kill -s KILL "$2"; shift 2; exec "$@" >/dev/null 2>&1' \
    sh "$directory" "$launcher" "$@" 8>&-
code=$?
exec >/dev/null 2>&1
rm -f "$directory/leader"
kill -s KILL "$supervisor" "$closer"
read -r call <"$directory/current" && [ -p "$call/status" ] && echo "$code" 1<>"$call/status"
rm -rf "$directory"
